// SPDX-License-Identifier: MIT
#include "vtsim-ns3.h"

#include <vtsim-lockstep.h>

#include <chrono>
#include <thread>

using namespace ns3;

namespace vtsim
{
namespace
{

// ns-3 does not say when its next event is, but its scheduler knows.
class OpenScheduler : public MapScheduler
{
  public:
    OpenScheduler()
    {
        s_current = this;
    }

    static TypeId GetTypeId()
    {
        static TypeId id =
            TypeId("vtsim::OpenScheduler").SetParent<MapScheduler>().AddConstructor<OpenScheduler>();
        return id;
    }

    static uint64_t Next()
    {
        return s_current->IsEmpty() ? UINT64_MAX : s_current->PeekNext().key.m_ts;
    }

  private:
    static inline OpenScheduler* s_current;
};

// Who sent a frame and when, which vtctl wants back with it.
struct Origin : Tag
{
    uint32_t node = 0;
    uint64_t sent = 0;

    TypeId GetInstanceTypeId() const override
    {
        static TypeId id = TypeId("vtsim::Origin").SetParent<Tag>().AddConstructor<Origin>();
        return id;
    }

    uint32_t GetSerializedSize() const override
    {
        return sizeof node + sizeof sent;
    }

    void Serialize(TagBuffer buffer) const override
    {
        buffer.WriteU32(node);
        buffer.WriteU64(sent);
    }

    void Deserialize(TagBuffer buffer) override
    {
        node = buffer.ReadU32();
        sent = buffer.ReadU64();
    }

    void Print(std::ostream& out) const override
    {
        out << node << " at " << sent;
    }
};

vtsim_record
Next()
{
    vtsim_record record;
    NS_ABORT_MSG_UNLESS(vtsim_receive(&record), "vtctl has gone");
    return record;
}

void
Send(const vtsim_record& record)
{
    NS_ABORT_MSG_UNLESS(vtsim_send(&record), "vtctl has gone");
}

void
Transmit(Ptr<NetDevice> device, Ptr<Packet> packet)
{
    EthernetHeader header(false);
    packet->RemoveHeader(header);
    device->Send(packet, header.GetDestination(), header.GetLengthType());
}

} // namespace

Lockstep::Lockstep()
{
    vtsim_record start = Next();
    ObjectFactory scheduler;
    scheduler.SetTypeId(OpenScheduler::GetTypeId());
    Simulator::SetScheduler(scheduler);
    RngSeedManager::SetRun(start.time_ns);
    nodes.Create(start.node);
    m_addresses.resize(start.node);
    for (uint32_t node = 0; node < start.node; node++)
    {
        m_addresses[node].CopyFrom(start.payload + 6 * node);
    }
}

void
Lockstep::Run(NetDeviceContainer devices, Time lookahead, double slowdown)
{
    NS_ABORT_MSG_UNLESS(devices.GetN() == nodes.GetN(), "each node needs one device");
    NS_ABORT_MSG_UNLESS(Time::GetResolution() == Time::NS, "time must be in nanoseconds");
    for (uint32_t node = 0; node < nodes.GetN(); node++)
    {
        Ptr<NetDevice> device = devices.Get(node);
        device->SetAddress(m_addresses[node]);
        device->GetNode()->RegisterProtocolHandler(MakeCallback(&Lockstep::Receive, this), 0, device, true);
    }
    Send({.kind = VTSIM_READY, .peer = VTSIM_VERSION});

    for (vtsim_record record = Next(); record.kind != VTSIM_END; record = Next())
    {
        if (record.kind == VTSIM_FRAME)
        {
            Ptr<Packet> packet = Create<Packet>(record.payload, record.length);
            Origin origin;
            origin.node = record.peer;
            origin.sent = record.sent_ns;
            packet->AddByteTag(origin);
            // Only a live command can make a guest send before the time that was promised.
            Time wait = Max(NanoSeconds(record.sent_ns) - Simulator::Now(), Time(0));
            Simulator::ScheduleWithContext(record.peer, wait, &Transmit, devices.Get(record.peer), packet);
            continue;
        }
        auto began = std::chrono::steady_clock::now();
        // A network that never rests would otherwise run for ever beside guests that all do.
        m_horizon = std::min(record.sent_ns, record.time_ns + Seconds(1).GetNanoSeconds());
        while (OpenScheduler::Next() <= m_horizon)
        {
            Simulator::Stop(NanoSeconds(OpenScheduler::Next()) - Simulator::Now());
            Simulator::Run();
        }
        std::this_thread::sleep_for((std::chrono::steady_clock::now() - began) * (slowdown - 1));
        Send({.kind = VTSIM_GRANT,
              .time_ns = std::min(OpenScheduler::Next(), m_horizon + lookahead.GetNanoSeconds())});
    }
    Simulator::Destroy();
}

void
Lockstep::Receive(Ptr<NetDevice> device,
                  Ptr<const Packet> packet,
                  uint16_t protocol,
                  const Address& from,
                  const Address& to,
                  NetDevice::PacketType type)
{
    if (type == NetDevice::PACKET_OTHERHOST)
    {
        return;
    }
    uint64_t now = Simulator::Now().GetNanoSeconds();
    // What ns-3 itself has sent counts as the receiver's own.
    Origin origin;
    origin.node = device->GetNode()->GetId();
    origin.sent = now;
    packet->FindFirstMatchingByteTag(origin);

    EthernetHeader header(false);
    header.SetSource(Mac48Address::ConvertFrom(from));
    header.SetDestination(Mac48Address::ConvertFrom(to));
    header.SetLengthType(protocol);
    Ptr<Packet> frame = packet->Copy();
    frame->AddHeader(header);
    std::vector<uint8_t> bytes(frame->GetSize());
    frame->CopyData(bytes.data(), bytes.size());
    Send({.kind = VTSIM_DELIVER,
          .length = frame->GetSize(),
          .node = device->GetNode()->GetId(),
          .peer = origin.node,
          .time_ns = now,
          .sent_ns = origin.sent,
          .payload = bytes.data()});
    // The guest may answer at once.
    m_horizon = std::min(m_horizon, now);
}

} // namespace vtsim
