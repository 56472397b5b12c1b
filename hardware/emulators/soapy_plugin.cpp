// A SoapySDR module for an emulated radio: driver=qotac_emulated,port=PORT.
//
// It forwards each call to soapy.py on 127.0.0.1, where the radio's behaviour lives. A request
// is a line of words and then any samples. A reply is a line and then any samples.
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Formats.hpp>
#include <SoapySDR/Registry.hpp>

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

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
        return line;
    }

private:
    [[noreturn]] static void unplugged() { throw std::runtime_error("the radio is unplugged"); }
    const int socket_;
};

class Radio : public SoapySDR::Device {
public:
    explicit Radio(int port) : port_(port), control_(port) { ask("get", "channels"); }

    size_t getNumChannels(int) const override { return std::stoul(ask("get", "channels")); }
    void setSampleRate(int, size_t, double rate) override { ask("set", "rate", rate); }
    double getSampleRate(int, size_t) const override { return number("rate"); }
    void setFrequency(int, size_t, double hz, const SoapySDR::Kwargs &) override {
        ask("set", "frequency", hz);
    }
    double getFrequency(int, size_t) const override { return number("frequency"); }
    void setGain(int, size_t, double db) override { ask("set", "gain_db", db); }
    double getGain(int, size_t) const override { return number("gain_db"); }
    Strings listAntennas(int, size_t) const override { return {"TX/RX", "RX2"}; }
    void setAntenna(int, size_t, const std::string &name) override { ask("set", "antenna", name); }
    std::string getAntenna(int, size_t) const override { return ask("get", "antenna"); }
    Strings listClockSources() const override { return {"internal", "external"}; }
    void setClockSource(const std::string &name) override { ask("set", "clock", name); }
    std::string getClockSource() const override { return ask("get", "clock"); }
    Strings listTimeSources() const override { return {"internal", "external"}; }
    void setTimeSource(const std::string &name) override { ask("set", "pulse", name); }
    std::string getTimeSource() const override { return ask("get", "pulse"); }

    bool hasHardwareTime(const std::string &) const override { return true; }
    long long getHardwareTime(const std::string &) const override { return std::stoll(ask("time")); }
    void setHardwareTime(long long ns, const std::string &what) override { ask("latch", ns, what); }

    SoapySDR::Stream *setupStream(int direction, const std::string &format,
                                  const std::vector<size_t> &channels,
                                  const SoapySDR::Kwargs &) override {
        if (format != SOAPY_SDR_CF32) throw std::runtime_error("only CF32 is emulated");
        stream_ = std::make_unique<Connection>(port_);
        receives_ = direction == SOAPY_SDR_RX;
        channels_ = channels.size();
        return reinterpret_cast<SoapySDR::Stream *>(stream_.get());
    }
    void closeStream(SoapySDR::Stream *) override { stream_.reset(); }
    size_t getStreamMTU(SoapySDR::Stream *) const override { return 2040; }
    int activateStream(SoapySDR::Stream *, int, long long, size_t) override {
        return streaming([&] { return stream_->request("activate", receives_), status(); });
    }
    int deactivateStream(SoapySDR::Stream *, int, long long) override {
        return streaming([&] { return stream_->request("deactivate"), status(); });
    }

    int readStream(SoapySDR::Stream *, void *const *buffers, size_t count, int &flags,
                   long long &timeNs, long) override {
        return streaming([&] {
            int taken = 0;
            stream_->request("read", channels_, count);
            std::istringstream(stream_->reply()) >> taken >> flags >> timeNs;
            for (size_t n = 0; taken > 0 && n < channels_; ++n)
                stream_->read(buffers[n], taken * sampleBytes);
            return taken;
        });
    }
    int writeStream(SoapySDR::Stream *, const void *const *buffers, size_t count, int &flags,
                    long long timeNs, long) override {
        return streaming([&] {
            stream_->request("write", count, flags, timeNs);
            stream_->write(buffers[0], count * sampleBytes);
            return status();
        });
    }
    int readStreamStatus(SoapySDR::Stream *, size_t &, int &, long long &, long) override {
        return streaming([&] { return stream_->request("status"), status(); });
    }

private:
    template <typename... Words> std::string ask(const Words &...words) const {
        const std::lock_guard<std::mutex> lock(mutex_);
        control_.request(words...);
        return control_.reply();
    }
    double number(const char *name) const { return std::stod(ask("get", name)); }
    int status() { return std::stoi(stream_->reply()); }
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
    std::unique_ptr<Connection> stream_;
    bool receives_ = false;
    size_t channels_ = 0;
};

// Only a radio that is asked for by its port is ever found.
SoapySDR::KwargsList find(const SoapySDR::Kwargs &args) {
    if (!args.count("port")) return {};
    return {{{"port", args.at("port")}}};
}

SoapySDR::Device *make(const SoapySDR::Kwargs &args) { return new Radio(std::stoi(args.at("port"))); }

const SoapySDR::Registry registry("qotac_emulated", &find, &make, SOAPY_SDR_ABI_VERSION);

}  // namespace
