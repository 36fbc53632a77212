// SPDX-License-Identifier: MIT
// Every node on one shared cable.
#include "trace.h"
#include "vtsim-ns3.h"

#include <ns3/csma-helper.h>

using namespace ns3;

int
main(int argc, char** argv)
{
    vtsim::Lockstep lockstep;
    DataRate rate("10Mbps");
    Time delay = MicroSeconds(200);
    double slowdown = 1;
    CommandLine arguments;
    arguments.AddValue("rate", "of the cable", rate);
    arguments.AddValue("delay", "of the cable", delay);
    arguments.AddValue("slowdown", "makes ns-3 take this many times as long", slowdown);
    arguments.Parse(argc, argv);

    CsmaHelper csma;
    csma.SetChannelAttribute("DataRate", DataRateValue(rate));
    csma.SetChannelAttribute("Delay", TimeValue(delay));
    NetDeviceContainer devices = csma.Install(lockstep.nodes);
    TraceFrames("$ns3::CsmaNetDevice");
    // No Ethernet frame is shorter than 64 bytes.
    lockstep.Run(devices, delay + rate.CalculateBytesTxTime(64), slowdown);
}
