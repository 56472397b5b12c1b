// A SoapySDR module for an emulated radio: driver=qotac_emulated,port=PORT.
//
// It forwards each call to emulator.py on 127.0.0.1, where the radio's behaviour lives. A request
// is a line of words and then any samples. A reply is a line and then any samples,
// and a line that starts with "!" is thrown.
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Formats.hpp>
#include <SoapySDR/Registry.hpp>

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include <iterator>
#include <memory>
#include <mutex>
#include <sstream>
#include <stdexcept>

namespace {

using Strings = std::vector<std::string>;
constexpr size_t sampleBytes = 2 * sizeof(float);

class Connection {
public:
    explicit Connection(int port) : socket_(socket(AF_INET, SOCK_STREAM, 0)) {
        sockaddr_in address{};
        address.sin_family = AF_INET;
        address.sin_port = htons(port);
        address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
        const int on = 1;
        setsockopt(socket_, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
        if (connect(socket_, reinterpret_cast<sockaddr *>(&address), sizeof address) != 0) {
            close(socket_);
            throw std::runtime_error("no emulated radio on this port");
        }
    }
    Connection(const Connection &) = delete;
    ~Connection() { close(socket_); }

    void write(const void *data, size_t size) {
        if (send(socket_, data, size, MSG_NOSIGNAL) != ssize_t(size)) unplugged();
    }
    void read(void *data, size_t size) {
        if (recv(socket_, data, size, MSG_WAITALL) != ssize_t(size)) unplugged();
    }
    template <typename... Words> void request(const Words &...words) {
        std::ostringstream line;
        line.precision(17);
        ((line << words << ' '), ...) << '\n';
        write(line.str().data(), line.str().size());
    }
    std::string reply() {
        std::string line;
        for (char c = 0; read(&c, 1), c != '\n';) line += c;
        if (line[0] == '!') throw std::runtime_error(line.substr(1));
        return line;
    }

private:
    [[noreturn]] static void unplugged() { throw std::runtime_error("the radio is unplugged"); }
    const int socket_;
};

// Each stream has its own connection, so that a radio can receive and transmit at once.
struct OpenStream : Connection {
    OpenStream(int port, const char *side, size_t channels)
        : Connection(port), side(side), channels(channels) {}
    int status() { return std::stoi(reply()); }

    const char *const side;
    const size_t channels;
};

OpenStream &opened(SoapySDR::Stream *handle) { return *reinterpret_cast<OpenStream *>(handle); }

const char *side(int direction) { return direction == SOAPY_SDR_RX ? "rx" : "tx"; }

// Each range comes as two words, its lowest and its highest value.
SoapySDR::RangeList ranges(const Strings &ends) {
    SoapySDR::RangeList result;
    for (size_t i = 0; i < ends.size(); i += 2)
        result.emplace_back(std::stod(ends[i]), std::stod(ends[i + 1]));
    return result;
}

class Radio : public SoapySDR::Device {
public:
    explicit Radio(int port) : port_(port), control_(port) { ask("open"); }

    std::string getDriverKey() const override { return list("list", "keys")[0]; }
    std::string getHardwareKey() const override { return list("list", "keys")[1]; }
    size_t getNumChannels(int d) const override { return std::stoul(ask("channels", side(d))); }

    void setSampleRate(int d, size_t, double rate) override { ask("rate", side(d), rate); }
    double getSampleRate(int d, size_t) const override { return number("rate", d); }
    void setFrequency(int d, size_t, double hz, const SoapySDR::Kwargs &) override {
        ask("frequency", side(d), hz);
    }
    double getFrequency(int d, size_t) const override { return number("frequency", d); }
    void setGain(int d, size_t, double db) override { ask("gain", side(d), db); }
    double getGain(int d, size_t) const override { return number("gain_db", d); }
    void setBandwidth(int d, size_t, double hz) override { ask("bandwidth", side(d), hz); }
    double getBandwidth(int d, size_t) const override { return number("bandwidth", d); }
    SoapySDR::RangeList getBandwidthRange(int d, size_t) const override {
        return ranges(list("list", "bandwidths", side(d)));
    }
    SoapySDR::RangeList getSampleRateRange(int, size_t) const override {
        return ranges(list("list", "rates"));
    }
    SoapySDR::RangeList getFrequencyRange(int, size_t) const override {
        return ranges(list("list", "frequencies"));
    }
    Strings listAntennas(int d, size_t) const override { return list("list", "antennas", side(d)); }
    void setAntenna(int d, size_t, const std::string &name) override { ask("antenna", side(d), name); }
    std::string getAntenna(int d, size_t) const override { return ask("antenna", side(d)); }

    Strings listClockSources() const override { return list("list", "clock_sources"); }
    void setClockSource(const std::string &name) override { ask("clock_source", name); }
    std::string getClockSource() const override { return ask("clock_source"); }
    Strings listTimeSources() const override { return list("list", "time_sources"); }
    void setTimeSource(const std::string &name) override { ask("time_source", name); }
    std::string getTimeSource() const override { return ask("time_source"); }
    Strings listSensors() const override { return list("sensors"); }
    std::string readSensor(const std::string &name) const override { return ask("sensor", name); }

    bool hasHardwareTime(const std::string &what) const override { return ask("has_time", what) == "1"; }
    long long getHardwareTime(const std::string &what) const override {
        return std::stoll(ask("time", what));
    }
    void setHardwareTime(long long ns, const std::string &what) override { ask("set_time", ns, what); }

    SoapySDR::Stream *setupStream(int direction, const std::string &format,
                                  const std::vector<size_t> &channels,
                                  const SoapySDR::Kwargs &args) override {
        if (format != SOAPY_SDR_CF32) throw std::runtime_error("only CF32 is emulated");
        auto stream = std::make_unique<OpenStream>(port_, side(direction), channels.size());
        std::string pairs;
        for (const auto &[key, value] : args) pairs += key + "=" + value + " ";
        stream->request("setup", stream->side, stream->channels, pairs);
        stream->reply();
        return reinterpret_cast<SoapySDR::Stream *>(stream.release());
    }
    void closeStream(SoapySDR::Stream *handle) override { delete &opened(handle); }
    size_t getStreamMTU(SoapySDR::Stream *) const override { return std::stoul(ask("list", "mtu")); }
    int activateStream(SoapySDR::Stream *handle, int flags, long long, size_t) override {
        auto &stream = opened(handle);
        return streaming([&] { return stream.request("activate", stream.side, flags), stream.status(); });
    }
    int deactivateStream(SoapySDR::Stream *handle, int, long long) override {
        auto &stream = opened(handle);
        return streaming([&] { return stream.request("deactivate", stream.side), stream.status(); });
    }

    int readStream(SoapySDR::Stream *handle, void *const *buffers, size_t count, int &flags,
                   long long &timeNs, long) override {
        auto &stream = opened(handle);
        return streaming([&] {
            int taken = 0;
            stream.request("read", stream.channels, count);
            std::istringstream(stream.reply()) >> taken >> flags >> timeNs;
            for (size_t n = 0; taken > 0 && n < stream.channels; ++n)
                stream.read(buffers[n], taken * sampleBytes);
            return taken;
        });
    }
    int writeStream(SoapySDR::Stream *handle, const void *const *buffers, size_t count, int &flags,
                    long long timeNs, long) override {
        auto &stream = opened(handle);
        return streaming([&] {
            stream.request("write", count, flags, timeNs);
            stream.write(buffers[0], count * sampleBytes);
            return stream.status();
        });
    }
    int readStreamStatus(SoapySDR::Stream *handle, size_t &, int &, long long &, long) override {
        auto &stream = opened(handle);
        return streaming([&] { return stream.request("status"), stream.status(); });
    }

private:
    template <typename... Words> std::string ask(const Words &...words) const {
        const std::lock_guard<std::mutex> lock(mutex_);
        control_.request(words...);
        return control_.reply();
    }
    template <typename... Words> Strings list(const Words &...words) const {
        std::istringstream line(ask(words...));
        return {std::istream_iterator<std::string>(line), {}};
    }
    double number(const char *name, int d) const { return std::stod(ask("get", name, side(d))); }
    // Streaming calls report a failure by their return value.
    template <typename Call> static int streaming(Call call) {
        try {
            return call();
        } catch (const std::runtime_error &) {
            return SOAPY_SDR_STREAM_ERROR;
        }
    }

    const int port_;
    mutable std::mutex mutex_;
    mutable Connection control_;
};

// Only a radio that is asked for by its port is ever found.
SoapySDR::KwargsList find(const SoapySDR::Kwargs &args) {
    if (!args.count("port")) return {};
    return {{{"port", args.at("port")}}};
}

SoapySDR::Device *make(const SoapySDR::Kwargs &args) { return new Radio(std::stoi(args.at("port"))); }

const SoapySDR::Registry registry("qotac_emulated", &find, &make, SOAPY_SDR_ABI_VERSION);

}  // namespace
