<?xml version="1.0"?>
<scenario>
  <networks>
    <network id="4" name="lan" type="HUB"/>
    <network id="5" name="air" model="basic_range" type="WIRELESS_LAN"/>
  </networks>
  <devices>
    <device id="1" name="r 1" type="router"/>
    <device id="2" name="pc"><services><service name="DefaultRoute"/><service name="UserDefined"/></services></device>
    <device id="3" name="box" class="docker" image="alpine"/>
  </devices>
  <links>
    <link node1="1" node2="2">
      <iface1 id="0" name="eth0" ip4="10.0.0.1" ip4_mask="24"/>
      <iface2 id="0" ip4="10.0.0.2" ip4_mask="24" ip6="fd00::2" ip6_mask="64"/>
      <options delay="2500" jitter="100" bandwidth="1000000" loss="0.5" unidirectional="1"/>
    </link>
    <link node1="2" node2="1"><iface1 id="0"/><iface2 id="0"/><options delay="9" unidirectional="1"/></link>
    <link node_one="4" node_two="1"><interface_two id="1" mac="02:00:00:00:00:01"/></link>
    <link node1="3" node2="5"><iface1 id="0" ip4="10.1.0.3" ip4_mask="32"/></link>
  </links>
  <mobility_configurations>
    <mobility_configuration node="5" model="basic_range"><configuration name="delay" value="5000"/></mobility_configuration>
  </mobility_configurations>
  <service_configurations>
    <service name="UserDefined" node="2"><files><file name="a.sh"><![CDATA[echo ']]> &amp; '</file></files></service>
  </service_configurations>
  <default_services><node type="router"><service name="OSPFv2"/><service name="IPForward"/></node></default_services>
</scenario>
