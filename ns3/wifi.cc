// SPDX-License-Identifier: MIT
// An 802.11a ad hoc network at 6 Mbit/s, with the nodes in a row.
#include "trace.h"
#include "vtsim-ns3.h"

#include <ns3/frame-exchange-manager.h>
#include <ns3/mobility-helper.h>
#include <ns3/wifi-net-device.h>
#include <ns3/yans-wifi-helper.h>

using namespace ns3;

int
main(int argc, char** argv)
{
    vtsim::Lockstep lockstep;
    double spacing = 10;
    double slowdown = 1;
    CommandLine arguments;
    arguments.AddValue("spacing", "metres from one node to the next", spacing);
    arguments.AddValue("slowdown", "makes ns-3 take this many times as long", slowdown);
    arguments.Parse(argc, argv);

    MobilityHelper mobility;
    mobility.SetPositionAllocator("ns3::GridPositionAllocator",
                                  "DeltaX", DoubleValue(spacing),
                                  "GridWidth", UintegerValue(lockstep.nodes.GetN()));
    mobility.Install(lockstep.nodes);

    WifiHelper wifi;
    wifi.SetStandard(WIFI_STANDARD_80211a);
    wifi.SetRemoteStationManager("ns3::ConstantRateWifiManager", "DataMode", StringValue("OfdmRate6Mbps"));
    YansWifiPhyHelper phy;
    phy.SetChannel(YansWifiChannelHelper::Default().Create());
    WifiMacHelper mac;
    mac.SetType("ns3::AdhocWifiMac");
    NetDeviceContainer devices = wifi.Install(phy, mac, lockstep.nodes);
    // A Wi-Fi link has an address of its own. ns-3.43 crashes if that is not its device's.
    for (uint32_t node = 0; node < devices.GetN(); node++)
    {
        Ptr<WifiMac> installed = DynamicCast<WifiNetDevice>(devices.Get(node))->GetMac();
        installed->GetFrameExchangeManager()->SetAddress(lockstep.AddressOf(node));
    }
    TraceFrames("$ns3::WifiNetDevice/Mac");
    // The preamble, and at this rate the 802.11 header.
    lockstep.Run(devices, MicroSeconds(20 + 48), slowdown);
}
