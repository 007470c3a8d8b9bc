// The peer of benchmarks/channel.py: one case on ns-3's lr-wpan module, read from standard input.
//
//   in:  seed, payload bytes, retries, whether nodes forward, nodes, offers;
//        then each node's x, y and next hop; then each offer's time and node.
//   out: distinct frames at node 0, data frames on air, and processor seconds.

#include <ctime>
#include <iostream>
#include <set>
#include <vector>

#include "ns3/core-module.h"
#include "ns3/lr-wpan-module.h"
#include "ns3/mobility-module.h"
#include "ns3/propagation-module.h"
#include "ns3/spectrum-module.h"

using namespace ns3;

namespace {

const int kQueue = 32;

struct Radio {
    Ptr<LrWpanNetDevice> device;
    int next = 0;
    int queued = 0;
    std::set<uint32_t> heard;
};

std::vector<Radio> radios;
std::vector<std::pair<double, int>> offers;
unsigned payload, retries, forwards, onAir;

Mac16Address AddressOf(int node) {
    uint8_t bytes[2] = {uint8_t((node + 1) >> 8), uint8_t(node + 1)};
    Mac16Address address;
    address.CopyFrom(bytes);
    return address;
}

void Send(int node, uint32_t number) {
    Radio& radio = radios[node];
    if (radio.queued == kQueue) return;
    radio.queued++;
    std::vector<uint8_t> bytes(payload);
    std::memcpy(bytes.data(), &number, sizeof number);
    McpsDataRequestParams request;
    request.m_srcAddrMode = request.m_dstAddrMode = SHORT_ADDR;
    request.m_dstPanId = 0;
    request.m_dstAddr = retries ? AddressOf(radio.next) : Mac16Address("ff:ff");
    request.m_txOptions = retries ? TX_OPTION_ACK : TX_OPTION_NONE;
    radio.device->GetMac()->McpsDataRequest(request, Create<Packet>(bytes.data(), payload));
}

void Offer(uint32_t number) {
    Send(offers[number].second, number);
    if (number + 1 < offers.size())
        Simulator::Schedule(Seconds(offers[number + 1].first) - Simulator::Now(), Offer, number + 1);
}

void OnFrame(int node, McpsDataIndicationParams frame, Ptr<Packet> packet) {
    uint8_t bytes[2];
    frame.m_srcAddr.CopyTo(bytes);
    int sender = (bytes[0] << 8 | bytes[1]) - 1;
    uint32_t number;
    packet->CopyData(reinterpret_cast<uint8_t*>(&number), sizeof number);
    if (radios[sender].next == node && radios[node].heard.insert(number).second && node && forwards)
        Simulator::ScheduleNow(Send, node, number);
}

void OnConfirm(int node, McpsDataConfirmParams) { radios[node].queued--; }

void OnAir(Ptr<const Packet> packet) { onAir += packet->GetSize() > 5; }

}  // namespace

int main() {
    size_t seed, nodes, count;
    std::cin >> seed >> payload >> retries >> forwards >> nodes >> count;
    RngSeedManager::SetRun(seed);
    auto channel = CreateObject<SingleModelSpectrumChannel>();
    channel->AddPropagationLossModel(CreateObject<LogDistancePropagationLossModel>());
    channel->SetPropagationDelayModel(CreateObject<ConstantSpeedPropagationDelayModel>());
    radios.resize(nodes);
    for (size_t index = 0; index < nodes; index++) {
        double x, y;
        std::cin >> x >> y >> radios[index].next;
        auto place = CreateObject<ConstantPositionMobilityModel>();
        place->SetPosition(Vector(x, y, 0));
        auto device = radios[index].device = CreateObject<LrWpanNetDevice>();
        device->SetAddress(AddressOf(index));
        device->SetChannel(channel);
        CreateObject<Node>()->AddDevice(device);
        device->GetPhy()->SetMobility(place);
        device->GetPhy()->TraceConnectWithoutContext("PhyTxBegin", MakeCallback(OnAir));
        device->GetMac()->SetMacMaxFrameRetries(retries);
        device->GetMac()->SetMcpsDataIndicationCallback(MakeBoundCallback(OnFrame, int(index)));
        device->GetMac()->SetMcpsDataConfirmCallback(MakeBoundCallback(OnConfirm, int(index)));
    }
    offers.resize(count);
    for (auto& offer : offers) std::cin >> offer.first >> offer.second;
    Simulator::Schedule(Seconds(offers[0].first), Offer, 0);
    std::clock_t began = std::clock();
    Simulator::Run();
    double seconds = double(std::clock() - began) / CLOCKS_PER_SEC;
    std::cout << radios[0].heard.size() << " " << onAir << " " << seconds << std::endl;
    std::_Exit(0);
}
