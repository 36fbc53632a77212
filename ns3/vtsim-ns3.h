// SPDX-License-Identifier: MIT
// Makes ns-3's devices and channels the network of a vtsim run.
#ifndef VTSIM_NS3_H
#define VTSIM_NS3_H

#include <ns3/core-module.h>
#include <ns3/network-module.h>

#include <vector>

namespace vtsim
{

// Make one before anything else of ns-3.
class Lockstep
{
  public:
    Lockstep();

    // One for each node of the scenario, in its order.
    ns3::NodeContainer nodes;

    // The node's Ethernet address, which `Run` gives to its device.
    ns3::Mac48Address AddressOf(uint32_t node) const
    {
        return m_addresses.at(node);
    }

    // Gives each node's frames to its device, and returns at the end of the run. No frame may get
    // from one device to another in less than `lookahead`; the longer that is, the faster the run.
    // With a `slowdown` of 10, every step of ns-3 takes ten times as long.
    void Run(ns3::NetDeviceContainer devices, ns3::Time lookahead, double slowdown = 1);

  private:
    void Receive(ns3::Ptr<ns3::NetDevice> device,
                 ns3::Ptr<const ns3::Packet> packet,
                 uint16_t protocol,
                 const ns3::Address& from,
                 const ns3::Address& to,
                 ns3::NetDevice::PacketType type);

    std::vector<ns3::Mac48Address> m_addresses;
    // No guest sends a frame before this, so ns-3 may run up to it.
    uint64_t m_horizon = 0;
};

} // namespace vtsim

#endif
