// The air between network interfaces, as 802.11a in ns-3 with the frames of 802.11s. It knows
// nothing of routes or slots.
//
//     medium NOISE_DBM [SEED DOPPLER_HZ K]
//
// With the last three, every pair has Rician fading. It reads these lines on its standard input:
//
//     add INTERFACE MAC                   nodes are numbered from 0, in the order of these lines
//     beacons                             from now on, every radio sends them
//     gain FROM TO DB
//     drop FROM TO PART                   of the frames that arrive, this part never reaches the host
//     tune NODE DBM [MBPS]...             the interface's power, and its mask of rates if it has one
//     link NODE NEIGHBOUR DBM [MBPS]...   the same for the data to one neighbour, from now on
//     stations NODE any|beacon PATH       sends a station dump to that Unix socket, from such frames
//     report                              prints what happened since the last report, in JSON
//
// A radio is off while its interface is down at either end.
//
// An acknowledgement goes at its sender's own power. With no basic rates given, ns-3 sends it at the
// highest of 6, 12 and 24 Mbit/s that is not above the data's rate.
//
// A frame enters at the time at which the kernel stamped it. So if this process is late, frames
// arrive late, but they still meet on the air as they were sent. Hosts may set their clocks by a
// broadcast, so all of its receivers are handed it together, and in no fixed order.

#include <algorithm>
#include <cmath>
#include <complex>
#include <cstring>
#include <deque>
#include <iostream>
#include <map>
#include <random>
#include <set>
#include <sstream>
#include <utility>

#include <ns3/adhoc-wifi-mac.h>
#include <ns3/constant-position-mobility-model.h>
#include <ns3/double.h>
#include <ns3/fq-codel-queue-disc.h>
#include <ns3/frame-exchange-manager.h>
#include <ns3/jakes-propagation-loss-model.h>
#include <ns3/minstrel-wifi-manager.h>
#include <ns3/ofdm-phy.h>
#include <ns3/propagation-delay-model.h>
#include <ns3/propagation-loss-model.h>
#include <ns3/rng-seed-manager.h>
#include <ns3/simulator.h>
#include <ns3/string.h>
#include <ns3/txop.h>
#include <ns3/uinteger.h>
#include <ns3/wifi-mac-queue.h>
#include <ns3/wifi-net-device.h>
#include <ns3/wifi-phy.h>
#include <ns3/wifi-psdu.h>
#include <ns3/yans-wifi-channel.h>
#include <ns3/yans-wifi-helper.h>

constexpr auto kForAnother = ns3::NetDevice::PACKET_OTHERHOST;

// These come last, as they define macros with the names of that enum's members.
#include <arpa/inet.h>
#include <fcntl.h>
#include <linux/if_packet.h>
#include <net/ethernet.h>
#include <net/if.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

using namespace ns3;

namespace {

constexpr double kThermalNoiseDbm = -100.97;  // In 20 MHz.
constexpr double kLeastDbm = -23.5, kMostDbm = 40, kDbPerLevel = 0.25;
constexpr unsigned kFramesInRadio = 3;  // The rest wait where Linux keeps them, in fq_codel.
constexpr int kStepMicroseconds = 400;  // Every frame arrives up to this late.
// ns-3 builds plain data frames. Those of 802.11s have a fourth address, QoS control and mesh
// control as well, and they wait one slot longer, as best-effort traffic. modems.py counts the same.
constexpr unsigned kMeshBytes = 6 + 2 + 6, kBestEffortSlots = 3;
// A beacon is a broadcast of this size, whose type is one of those kept for experiments.
constexpr unsigned kBeaconBytes = 100, kBeaconMilliseconds = 1024, kBeaconType = 0x88B6;
constexpr unsigned kOscillators = 32;  // With fewer, the depth of fading differs between pairs.
constexpr int kAboveHosts = 3;  // A forwarder takes the real-time priority 2.
constexpr double kNothingDbm = -1000;

uint8_t PowerLevel(double dbm) {
  return std::ceil((std::clamp(dbm, kLeastDbm, kMostDbm) - kLeastDbm) / kDbPerLevel - 1e-6);
}

int64_t Nanoseconds(const timespec& time) { return time.tv_sec * 1'000'000'000LL + time.tv_nsec; }

int64_t Read(clockid_t clock) {
  timespec time;
  clock_gettime(clock, &time);
  return Nanoseconds(time);
}

[[noreturn]] void Fail(const std::string& what) {
  std::cerr << "medium: " << what << ": " << std::strerror(errno) << std::endl;
  std::exit(1);
}

struct Tuning {
  uint8_t level = 0;
  std::set<uint64_t> mask;  // In bit/s. An empty one allows every rate.
};

// Minstrel chooses the rate of each attempt. As in mac80211, the mask then moves it down to the next
// rate that is allowed, or else up, and Minstrel learns about the rate that was really used.
class MaskedMinstrel : public MinstrelWifiManager {
 public:
  static TypeId GetTypeId() {
    static TypeId id =
        TypeId("MaskedMinstrel").SetParent<MinstrelWifiManager>().AddConstructor<MaskedMinstrel>();
    return id;
  }

  void Tune(const Tuning& tuning) {
    m_interface = tuning;
    SetDefaultTxPowerLevel(tuning.level);
    uint64_t slowest = tuning.mask.empty() ? 6'000'000 : *tuning.mask.begin();
    SetAttribute("NonUnicastMode", WifiModeValue(OfdmPhy::GetOfdmRate(slowest)));
  }

  std::map<Mac48Address, Tuning> links;

 private:
  using Width = decltype(std::declval<WifiPhy>().GetChannelWidth());

  WifiTxVector DoGetDataTxVector(WifiRemoteStation* any, Width) override {
    auto station = static_cast<MinstrelWifiRemoteStation*>(any);
    auto link = links.find(GetAddress(station));
    const Tuning& tuning = link == links.end() ? m_interface : link->second;
    // ns-3 probes a slow rate that has long gone unused, as one below the mask always has. Linux
    // probes none below the rates that it has in use.
    for (size_t slow = 0; slow < station->m_maxProbRate; slow++)
      station->m_minstrelTable[slow].numSamplesSkipped = 0;
    if (!tuning.mask.empty()) {
      auto rate = [&](size_t index) { return GetSupported(station, index).GetDataRate(20); };
      auto above = tuning.mask.upper_bound(rate(station->m_txrate));
      uint64_t allowed = above == tuning.mask.begin() ? *above : *std::prev(above);
      // Linux probes by the clock, and finds the faster rates of an idle link at once. ns-3 probes
      // by the count of frames, so the first load would meet the slowest rate.
      for (size_t index = 0; index < station->m_minstrelTable.size(); index++) {
        const RateInfo& known = station->m_minstrelTable[index];
        if (tuning.mask.count(rate(index)) && !known.attemptHist && !known.numRateAttempt)
          allowed = std::max(allowed, rate(index));
      }
      for (station->m_txrate = 0; rate(station->m_txrate) != allowed;) station->m_txrate++;
    }
    WifiTxVector vector = GetDataTxVector(station);
    vector.SetTxPowerLevel(tuning.level);
    return vector;
  }

  Tuning m_interface;
};

class QueuedFrame : public QueueDiscItem {
 public:
  QueuedFrame(const std::string& frame, Mac48Address to, uint16_t type)
      : QueueDiscItem(Create<Packet>((const uint8_t*)frame.data() + ETH_HLEN, frame.size() - ETH_HLEN), to, type),
        m_flow(Flow(frame, type)) {}
  uint32_t Hash(uint32_t) const override { return m_flow; }
  void AddHeader() override {}
  bool Mark() override { return false; }

 private:
  // The protocol, the addresses and the ports.
  static uint32_t Flow(const std::string& frame, uint16_t type) {
    std::string packet = frame.substr(ETH_HLEN), key;
    if (type == ETH_P_IP && packet.size() >= 24) key = packet[9] + packet.substr(12, 12);
    if (type == ETH_P_IPV6 && packet.size() >= 44) key = packet[6] + packet.substr(8, 36);
    return std::hash<std::string>()(key);
  }
  uint32_t m_flow;
};

uint32_t NodeAt(Ptr<MobilityModel> place) { return place->GetObject<Node>()->GetId(); }

// ns-3 has Rayleigh fading that changes with time, and this adds the steady ray to it.
class RicianFading : public PropagationLossModel {
 public:
  RicianFading(uint64_t seed, double dopplerHz, double k) : m_dopplerHz(dopplerHz), m_k(k) {
    RngSeedManager::SetRun(seed);
  }

 private:
  double DoCalcRxPower(double dbm, Ptr<MobilityModel> a, Ptr<MobilityModel> b) const override {
    int64_t low = std::min(NodeAt(a), NodeAt(b)), high = std::max(NodeAt(a), NodeAt(b));
    int64_t pair = high * (high - 1) / 2 + low;
    Ptr<JakesProcess>& process = m_processes[pair];
    if (!process) {
      // With a stream of its own, a pair's fading does not depend on who happens to send first.
      auto randomness = CreateObject<JakesPropagationLossModel>();
      randomness->AssignStreams(pair);
      process = CreateObjectWithAttributes<JakesProcess>(
          "DopplerFrequencyHz", DoubleValue(m_dopplerHz), "NumberOfOscillators", UintegerValue(kOscillators));
      process->SetPropagationLossModel(randomness);
    }
    std::complex<double> scattered = process->GetComplexGain() / std::sqrt(2.0);  // Of mean power 1.
    return dbm + 10 * std::log10(std::norm(std::sqrt(m_k) + scattered) / (m_k + 1));
  }

  int64_t DoAssignStreams(int64_t) override { return 0; }

  double m_dopplerHz, m_k;
  mutable std::map<int64_t, Ptr<JakesProcess>> m_processes;
};

// A radio that is off hears nothing, and nothing hears it.
class PowerSwitches : public PropagationLossModel {
 public:
  std::vector<bool> isOn;

 private:
  double DoCalcRxPower(double dbm, Ptr<MobilityModel> a, Ptr<MobilityModel> b) const override {
    return isOn[NodeAt(a)] && isOn[NodeAt(b)] ? dbm : kNothingDbm;
  }

  int64_t DoAssignStreams(int64_t) override { return 0; }
};

class Medium {
 public:
  Medium(double noiseDbm, Ptr<RicianFading> fading) {
    m_loss->SetNext(m_switches);
    m_switches->SetNext(fading);
    auto channel = CreateObject<YansWifiChannel>();
    channel->SetPropagationLossModel(m_loss);
    channel->SetPropagationDelayModel(CreateObject<ConstantSpeedPropagationDelayModel>());
    m_phy.SetChannel(channel);
    m_phy.Set("RxNoiseFigure", DoubleValue(noiseDbm - kThermalNoiseDbm));
    // Weaker signals would not even count as interference.
    m_phy.Set("RxSensitivity", DoubleValue(noiseDbm - 20));
    m_phy.Set("TxPowerStart", DoubleValue(kLeastDbm));
    m_phy.Set("TxPowerEnd", DoubleValue(kMostDbm));
    m_phy.Set("TxPowerLevels", UintegerValue(PowerLevel(kMostDbm) + 1));
    m_phy.SetPreambleDetectionModel("ns3::ThresholdPreambleDetectionModel", "MinimumRssi",
                                    DoubleValue(noiseDbm));
    OpenSocket();
  }

  void Run() {
    fcntl(STDIN_FILENO, F_SETFL, O_NONBLOCK);
    m_start = Read(CLOCK_MONOTONIC);
    while (ReadCommands()) {
      Time now = Elapsed();
      CheckNextSwitch();
      ReadFrames();
      for (auto& radio : m_radios) Feed(&radio);
      Time before = Simulator::Now();
      Simulator::Stop(now - before);
      Simulator::Run();
      DeliverBroadcasts();
      m_lag = std::max(m_lag, Elapsed() - before);
      usleep(kStepMicroseconds);
    }
  }

 private:
  struct Signal {
    Time at;
    double dbm;
  };

  struct Sent {
    uint64_t frames = 0, bytes = 0, retries = 0, lastBitsPerSecond = 0;
  };

  struct Radio {
    Ptr<WifiNetDevice> device;
    Ptr<FqCoDelQueueDisc> queue;
    std::string name;
    int interface;
    double joules = 0;
    std::map<Mac48Address, Signal> lastFrame, lastBeacon;
    std::map<Mac48Address, double> dropped;
    std::map<Mac48Address, Sent> sent;
  };

  struct Arrival {
    std::vector<uint8_t> frame;
    sockaddr_ll exit;
  };

  // Each receiver that wakes could hold this process up, and delay those that come after it.
  void DeliverBroadcasts() {
    if (m_broadcasts.empty()) return;
    std::shuffle(m_broadcasts.begin(), m_broadcasts.end(), m_order);
    sched_param usual, urgent{kAboveHosts};
    sched_getparam(0, &usual);
    sched_setparam(0, &urgent);
    for (auto& arrival : std::exchange(m_broadcasts, {})) HandOver(arrival);
    sched_setparam(0, &usual);
  }

  void HandOver(const Arrival& arrival) {
    sendto(m_socket, arrival.frame.data(), arrival.frame.size(), 0, (sockaddr*)&arrival.exit, sizeof arrival.exit);
  }

  Time Elapsed() const { return NanoSeconds(Read(CLOCK_MONOTONIC) - m_start); }

  void Add(std::istream& line) {
    WifiMacHelper mac;
    mac.SetType("ns3::AdhocWifiMac");
    WifiHelper wifi;
    wifi.SetStandard(WIFI_STANDARD_80211a);
    wifi.SetRemoteStationManager(MaskedMinstrel::GetTypeId().GetName());
    auto node = CreateObject<Node>();
    node->AggregateObject(CreateObject<ConstantPositionMobilityModel>());
    auto device = DynamicCast<WifiNetDevice>(wifi.Install(m_phy, mac, node).Get(0));
    m_switches->isOn.push_back(false);
    Radio& radio = m_radios.emplace_back();
    Mac48Address address;
    line >> radio.name >> address;
    radio.interface = if_nametoindex(radio.name.c_str());
    if (!radio.interface) Fail(radio.name);
    m_byInterface[radio.interface] = &radio;
    radio.device = device;
    device->SetAddress(address);
    // It keeps a copy of the first address, and would acknowledge nothing.
    device->GetMac()->GetFrameExchangeManager()->SetAddress(address);
    device->GetMac()->GetTxop()->SetAifsn(kBestEffortSlots);
    device->SetReceiveCallback(MakeCallback(&Medium::Ignore));
    device->SetPromiscReceiveCallback(MakeCallback(&Medium::Deliver, this));
    device->GetPhy()->TraceConnectWithoutContext("PhyTxPsduBegin", MakeBoundCallback(&Medium::Radiate, &radio));
    device->GetPhy()->TraceConnectWithoutContext("MonitorSnifferRx", MakeBoundCallback(&Medium::Hear, &radio));
    // As in mac80211.
    radio.queue = CreateObjectWithAttributes<FqCoDelQueueDisc>("Target", StringValue("20ms"));
    radio.queue->SetQuantum(ETH_DATA_LEN);
    radio.queue->Initialize();
    Simulator::Schedule(Seconds(Chance() * kBeaconMilliseconds / 1000), &Medium::SendBeacon, this, &radio);
  }

  double Chance() { return std::uniform_real_distribution<>()(m_random); }

  // One radio in each step, so that many radios make no step longer.
  void CheckNextSwitch() {
    if (m_radios.empty()) return;
    m_checked = (m_checked + 1) % m_radios.size();
    ifreq request{};
    m_radios[m_checked].name.copy(request.ifr_name, IFNAMSIZ - 1);
    m_switches->isOn[m_checked] = !ioctl(m_socket, SIOCGIFFLAGS, &request) && request.ifr_flags & IFF_RUNNING;
  }

  void SendBeacon(Radio* radio) {
    if (m_hasBeacons && m_switches->isOn[radio->device->GetNode()->GetId()])
      radio->device->Send(Create<Packet>(kBeaconBytes), Mac48Address::GetBroadcast(), kBeaconType);
    Simulator::Schedule(MilliSeconds(kBeaconMilliseconds), &Medium::SendBeacon, this, radio);
  }

  // As in Linux, a station's signal comes neither from acknowledgements nor from frames for others.
  static void Hear(Radio* radio, Ptr<const Packet> packet, uint16_t, WifiTxVector, MpduInfo,
                   SignalNoiseDbm power, uint16_t) {
    WifiMacHeader header;
    packet->PeekHeader(header);
    if (!header.IsData()) return;
    Signal signal{Simulator::Now(), power.signal};
    // Any broadcast goes at the interface's power, so it serves as well as a beacon.
    if (header.GetAddr1().IsGroup()) radio->lastBeacon[header.GetAddr2()] = signal;
    if (header.GetAddr1().IsGroup() || header.GetAddr1() == radio->device->GetMac()->GetAddress())
      radio->lastFrame[header.GetAddr2()] = signal;
  }

  void OpenSocket() {
    int on = 1, bytes = 8 << 20;
    m_socket = socket(AF_PACKET, SOCK_RAW | SOCK_NONBLOCK, htons(ETH_P_ALL));
    if (m_socket < 0) Fail("a packet socket");
    setsockopt(m_socket, SOL_SOCKET, SO_TIMESTAMPNS, &on, sizeof on);
    setsockopt(m_socket, SOL_PACKET, PACKET_IGNORE_OUTGOING, &on, sizeof on);
    if (setsockopt(m_socket, SOL_SOCKET, SO_RCVBUFFORCE, &bytes, sizeof bytes))
      setsockopt(m_socket, SOL_SOCKET, SO_RCVBUF, &bytes, sizeof bytes);
  }

  void ReadFrames() {
    int64_t wallAtStart = Read(CLOCK_REALTIME) - Elapsed().GetNanoSeconds();
    char frame[4096];
    alignas(cmsghdr) char control[CMSG_SPACE(sizeof(timespec))];
    while (true) {
      sockaddr_ll from;
      iovec data{frame, sizeof frame};
      msghdr message{&from, sizeof from, &data, 1, control, sizeof control, 0};
      ssize_t size = recvmsg(m_socket, &message, 0);
      if (size < 0) return;
      auto radio = m_byInterface.find(from.sll_ifindex);
      if (radio == m_byInterface.end() || size < ETH_HLEN) continue;
      timespec stamp;
      std::memcpy(&stamp, CMSG_DATA(CMSG_FIRSTHDR(&message)), sizeof stamp);
      Time sent = std::min(NanoSeconds(Nanoseconds(stamp) - wallAtStart), Elapsed());
      Simulator::Schedule(std::max(sent - Simulator::Now(), Time()), &Medium::Enqueue,
                          radio->second, std::string(frame, size));
    }
  }

  static void Enqueue(Radio* radio, std::string frame) {
    ether_header header;
    std::memcpy(&header, frame.data(), ETH_HLEN);
    Mac48Address to;
    to.CopyFrom(header.ether_dhost);
    radio->queue->Enqueue(Create<QueuedFrame>(frame.append(kMeshBytes, 0), to, ntohs(header.ether_type)));
    Feed(radio);
  }

  static void Feed(Radio* radio) {
    auto inRadio = radio->device->GetMac()->GetTxop()->GetWifiMacQueue();
    while (radio->queue->GetNPackets() && inRadio->GetNPackets() < kFramesInRadio)
      if (auto item = radio->queue->Dequeue())
        radio->device->Send(item->GetPacket(), item->GetAddress(), item->GetProtocol());
  }

  static void Radiate(Radio* radio, WifiConstPsduMap frames, WifiTxVector vector, double watts) {
    radio->joules += watts * WifiPhy::CalculateTxDuration(frames, vector, WIFI_PHY_BAND_5GHZ).GetSeconds();
    Ptr<const WifiPsdu> frame = frames.begin()->second;
    if (frame->GetHeader(0).IsData()) {
      Sent& sent = radio->sent[frame->GetAddr1()];
      if (frame->GetHeader(0).IsRetry()) sent.retries++;
      else sent = {sent.frames + 1, sent.bytes + frame->GetSize(), sent.retries, vector.GetMode().GetDataRate(20)};
    }
    Simulator::ScheduleNow(&Medium::Feed, radio);
  }

  static bool Ignore(Ptr<NetDevice>, Ptr<const Packet>, uint16_t, const Address&) { return true; }

  bool Deliver(Ptr<NetDevice> device, Ptr<const Packet> packet, uint16_t type, const Address& from,
               const Address& to, NetDevice::PacketType kind) {
    if (kind == kForAnother || type == kBeaconType) return true;
    Radio& radio = m_radios[device->GetNode()->GetId()];
    if (Chance() < radio.dropped[Mac48Address::ConvertFrom(from)]) return true;
    std::vector<uint8_t> frame(ETH_HLEN + packet->GetSize() - kMeshBytes);
    auto header = reinterpret_cast<ether_header*>(frame.data());
    Mac48Address::ConvertFrom(to).CopyTo(header->ether_dhost);
    Mac48Address::ConvertFrom(from).CopyTo(header->ether_shost);
    header->ether_type = htons(type);
    packet->CopyData(frame.data() + ETH_HLEN, frame.size() - ETH_HLEN);
    Arrival arrival{std::move(frame), {AF_PACKET, htons(type), radio.interface}};
    if (Mac48Address::ConvertFrom(to).IsGroup()) m_broadcasts.push_back(std::move(arrival));
    else HandOver(arrival);
    return true;
  }

  // False at the end of the input.
  bool ReadCommands() {
    char text[4096];
    ssize_t size;
    while ((size = read(STDIN_FILENO, text, sizeof text)) > 0) m_input.append(text, size);
    for (size_t end; (end = m_input.find('\n')) != std::string::npos; m_input.erase(0, end + 1)) {
      std::istringstream line(m_input.substr(0, end));
      std::string command;
      line >> command;
      if (command == "add") Add(line);
      if (command == "beacons") m_hasBeacons = true;
      if (command == "gain") SetGain(line);
      if (command == "drop") SetDrop(line);
      if (command == "tune") Tune(line);
      if (command == "link") TuneLink(line);
      if (command == "stations") DumpStations(line);
      if (command == "report") Report();
    }
    return size != 0;
  }

  void SetGain(std::istream& line) {
    size_t from, to;
    double db;
    line >> from >> to >> db;
    auto place = [&](size_t node) { return m_radios.at(node).device->GetNode()->GetObject<MobilityModel>(); };
    m_loss->SetLoss(place(from), place(to), -db, false);
  }

  Ptr<WifiNetDevice> ReadNode(std::istream& line) {
    size_t node;
    line >> node;
    return m_radios.at(node).device;
  }

  void SetDrop(std::istream& line) {
    auto from = Mac48Address::ConvertFrom(ReadNode(line)->GetAddress());
    size_t to;
    line >> to;
    line >> m_radios.at(to).dropped[from];
  }

  void DumpStations(std::istream& line) {
    size_t node;
    std::string frames, path;
    std::getline(line >> node >> frames >> std::ws, path);
    std::ostringstream dump;
    Radio& radio = m_radios.at(node);
    for (auto& [station, signal] : frames == "any" ? radio.lastFrame : radio.lastBeacon) {
      const Sent& sent = radio.sent[station];
      dump << "Station " << station << "\n\tinactive time:\t" << (Simulator::Now() - signal.at).GetMilliSeconds()
           << " ms\n\tsignal:\t" << std::lround(signal.dbm) << " dBm\n\ttx packets:\t" << sent.frames
           << "\n\ttx bytes:\t" << sent.bytes << "\n\ttx retries:\t" << sent.retries << "\n\ttx bitrate:\t"
           << sent.lastBitsPerSecond / 1e6 << " MBit/s\n";
    }
    sockaddr_un to{AF_UNIX};
    path.copy(to.sun_path, sizeof to.sun_path - 1);
    sendto(m_dumps, dump.str().data(), dump.str().size(), 0, (sockaddr*)&to, sizeof to);
  }

  static Tuning ReadTuning(std::istream& line) {
    double dbm, mbps;
    line >> dbm;
    Tuning tuning{PowerLevel(dbm)};
    while (line >> mbps) tuning.mask.insert(mbps * 1e6);
    return tuning;
  }

  void Tune(std::istream& line) {
    auto manager = DynamicCast<MaskedMinstrel>(ReadNode(line)->GetRemoteStationManager());
    manager->Tune(ReadTuning(line));
  }

  void TuneLink(std::istream& line) {
    auto manager = DynamicCast<MaskedMinstrel>(ReadNode(line)->GetRemoteStationManager());
    auto neighbour = Mac48Address::ConvertFrom(ReadNode(line)->GetAddress());
    manager->links[neighbour] = ReadTuning(line);
  }

  void Report() {
    tpacket_stats counts;
    socklen_t size = sizeof counts;
    getsockopt(m_socket, SOL_PACKET, PACKET_STATISTICS, &counts, &size);
    double joules = 0;
    for (auto& radio : m_radios) joules += std::exchange(radio.joules, 0);
    std::cout << "{\"joules\": " << joules << ", \"lag\": " << std::exchange(m_lag, Time()).GetSeconds()
              << ", \"missed\": " << counts.tp_drops << "}" << std::endl;
  }

  Ptr<MatrixPropagationLossModel> m_loss = CreateObject<MatrixPropagationLossModel>();
  Ptr<PowerSwitches> m_switches = CreateObject<PowerSwitches>();
  YansWifiPhyHelper m_phy;
  std::deque<Radio> m_radios;  // They stay in their places when one is added.
  size_t m_checked = 0;
  bool m_hasBeacons = false;
  std::mt19937 m_random, m_order;
  std::vector<Arrival> m_broadcasts;
  int m_dumps = socket(AF_UNIX, SOCK_DGRAM | SOCK_NONBLOCK, 0);
  std::map<int, Radio*> m_byInterface;
  int m_socket;
  int64_t m_start;
  Time m_lag;
  std::string m_input;
};

}  // namespace

int main(int count, char** arguments) {
  std::vector<std::string> words(arguments + 1, arguments + count);
  Ptr<RicianFading> fading;
  if (words.size() > 1)
    fading = CreateObject<RicianFading>(std::stoull(words[1]), std::stod(words.at(2)), std::stod(words.at(3)));
  Medium(std::stod(words.at(0)), fading).Run();
}
