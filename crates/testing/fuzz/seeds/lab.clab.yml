name: lab
mgmt: {ipv4-subnet: 10.9.0.0/24}
topology:
  defaults: {kind: linux, env: {A: 1}}
  kinds:
    linux: {image: "alpine:${TAG:=3}"}
  groups:
    hosts: {memory: 1Gb, exec: [ip link set eth1 up]}
  nodes:
    a:
      group: hosts
      mgmt-ipv4: 10.9.0.5
      binds: ["__clabNodeDir__/x:/x"]
      exec: ["sh -c 'echo $A'"]
    b.1: {cmd: sleep 9, startup-delay: 2, sysctls: {net.ipv4.conf.eth1.rp_filter: 0}}
    r: {kind: nokia_srlinux}
    br: {kind: bridge}
  links:
    - endpoints: ["a:eth1", "r:ethernet-1/1"]
      ipv4: [10.0.0.1/24, 10.0.0.2/24]
    - {type: veth, mtu: 1400, endpoints: [{node: b.1, interface: eth1}, {node: br, interface: p1}]}
    - endpoints: [a:eth2, host:out]
