// SPDX-License-Identifier: MIT
// For the examples: writes what ns-3's own trace sources say to ns3.csv in the run's folder.
#ifndef VTSIM_NS3_TRACE_H
#define VTSIM_NS3_TRACE_H

#include <ns3/core-module.h>
#include <ns3/network-module.h>

#include <fstream>

// `mac` is the path from a device to what has the sources MacTx and MacRx.
inline void
TraceFrames(const std::string& mac)
{
    static std::ofstream file(std::string(getenv("VTSIM_OUT")) + "/ns3.csv");
    file << "time_ns,node,event,packet\n";
    void (*note)(const char*, ns3::Ptr<const ns3::Packet>) = [](auto event, auto packet) {
        file << ns3::Simulator::Now().GetNanoSeconds() << ',' << ns3::Simulator::GetContext() << ','
             << event << ',' << packet->GetUid() << '\n';
    };
    for (const char* event : {"MacTx", "MacRx"})
    {
        ns3::Config::ConnectWithoutContext("/NodeList/*/DeviceList/*/" + mac + "/" + event,
                                           ns3::MakeBoundCallback(note, event));
    }
}

#endif
