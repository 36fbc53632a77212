// SPDX-License-Identifier: MIT
// The reference of `scripts/bench radios`: ns-3's Wi-Fi alone, with no vtsim. Senders saturate one
// receiver with UDP, and it prints the Mbit/s of payload that arrive.
#include <ns3/command-line.h>
#include <ns3/config.h>
#include <ns3/double.h>
#include <ns3/internet-stack-helper.h>
#include <ns3/ipv4-address-helper.h>
#include <ns3/mobility-helper.h>
#include <ns3/neighbor-cache-helper.h>
#include <ns3/on-off-helper.h>
#include <ns3/packet-sink-helper.h>
#include <ns3/packet-sink.h>
#include <ns3/string.h>
#include <ns3/yans-wifi-helper.h>

#include <iostream>

using namespace ns3;

constexpr double RANGE_METRES = 250;
constexpr uint32_t PAYLOAD_BYTES = 1472;
constexpr uint16_t PORT = 9;

// The receiver is the first node. The senders stand on either side of it.
static void
Place(const NodeContainer& nodes, double metres)
{
    Ptr<ListPositionAllocator> places = CreateObject<ListPositionAllocator>();
    for (double x : {0.0, -metres, metres})
    {
        places->Add(Vector(x, 0, 0));
    }
    MobilityHelper mobility;
    mobility.SetPositionAllocator(places);
    mobility.Install(nodes);
}

// As in vtsim, the rate is fixed, and a signal has its full power within the range and none beyond.
static NetDeviceContainer
InstallRadios(const NodeContainer& nodes, uint32_t megabits)
{
    WifiHelper wifi;
    wifi.SetStandard(megabits == 11 ? WIFI_STANDARD_80211b : WIFI_STANDARD_80211a);
    wifi.SetRemoteStationManager("ns3::ConstantRateWifiManager",
                                 "DataMode", StringValue(megabits == 11 ? "DsssRate11Mbps" : "OfdmRate54Mbps"));
    YansWifiChannelHelper channel;
    channel.SetPropagationDelay("ns3::ConstantSpeedPropagationDelayModel");
    channel.AddPropagationLoss("ns3::RangePropagationLossModel", "MaxRange", DoubleValue(RANGE_METRES));
    YansWifiPhyHelper phy;
    phy.SetChannel(channel.Create());
    WifiMacHelper mac;
    mac.SetType("ns3::AdhocWifiMac");
    return wifi.Install(phy, mac, nodes);
}

int
main(int argc, char** argv)
{
    uint32_t megabits = 11;
    uint32_t senders = 1;
    double metres = 10;
    double seconds = 10;
    CommandLine arguments;
    arguments.AddValue("megabits", "11 for 802.11b, or 54 for 802.11a", megabits);
    arguments.AddValue("senders", "1 or 2", senders);
    arguments.AddValue("metres", "from each sender to the receiver", metres);
    arguments.AddValue("seconds", "how long they send", seconds);
    arguments.Parse(argc, argv);
    NS_ABORT_MSG_UNLESS(megabits == 11 || megabits == 54, "--megabits must be 11 or 54");
    NS_ABORT_MSG_UNLESS(senders == 1 || senders == 2, "--senders must be 1 or 2");

    NodeContainer nodes(1 + senders);
    Place(nodes, metres);
    NetDeviceContainer devices = InstallRadios(nodes, megabits);
    InternetStackHelper().Install(nodes);
    Ipv4InterfaceContainer interfaces = Ipv4AddressHelper("10.0.0.0", "255.255.255.0").Assign(devices);
    // vtsim's nodes need no ARP either.
    NeighborCacheHelper().PopulateNeighborCache();

    InetSocketAddress address(interfaces.GetAddress(0), PORT);
    ApplicationContainer sink = PacketSinkHelper("ns3::UdpSocketFactory", address).Install(nodes.Get(0));
    OnOffHelper source("ns3::UdpSocketFactory", address);
    source.SetConstantRate(DataRate(megabits * 1000000), PAYLOAD_BYTES);
    for (uint32_t sender = 1; sender <= senders; sender++)
    {
        source.Install(nodes.Get(sender));
    }
    Simulator::Stop(Seconds(seconds));
    Simulator::Run();
    std::cout << DynamicCast<PacketSink>(sink.Get(0))->GetTotalRx() * 8 / seconds / 1e6 << "\n";
    Simulator::Destroy();
}
