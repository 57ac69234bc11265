// A C interface to zita-convolver for bench/zita.py. Each channel has a filter of its own.
// The loop over the blocks is here, so that no Python is timed on this side of the race.

#include <sched.h>
#include <unistd.h>
#include <zita-convolver.h>

#include <algorithm>

namespace {

struct Stream {
    Convproc convolver;
    int channels;
    int block;
};

}  // namespace

// Return a running convolver with no latency, or null. `h` has the shape (channels, taps).
extern "C" Stream *open_stream(float *h, int channels, int taps, int block, int largest_partition,
                               float density) {
    auto *stream = new Stream{{}, channels, block};
    Convproc &convolver = stream->convolver;
    convolver.set_options(Convproc::OPT_FFTW_MEASURE | Convproc::OPT_VECTOR_MODE);
    int error = convolver.configure(channels, channels, taps, block, block, largest_partition,
                                    density);
    for (int channel = 0; channel < channels && !error; ++channel) {
        error = convolver.impdata_create(channel, channel, 1, h + channel * taps, 0, taps);
    }
    if (error || convolver.start_process(0, SCHED_OTHER)) {
        delete stream;
        return nullptr;
    }
    usleep(20000);  // A thread that has not started yet would miss its first period.
    return stream;
}

// Filter `chunks` chunks. `x` and `y` have the shape (chunks, channels, block).
extern "C" void process_chunks(Stream *stream, const float *x, float *y, int chunks) {
    Convproc &convolver = stream->convolver;
    const int block = stream->block;
    const bool wait_for_threads = true;  // The chunks come faster than in real time.
    for (int chunk = 0; chunk < chunks; ++chunk) {
        for (int channel = 0; channel < stream->channels; ++channel, x += block) {
            std::copy_n(x, block, convolver.inpdata(channel));
        }
        convolver.process(wait_for_threads);
        for (int channel = 0; channel < stream->channels; ++channel, y += block) {
            std::copy_n(convolver.outdata(channel), block, y);
        }
    }
}

extern "C" void close_stream(Stream *stream) {
    usleep(20000);  // Let the threads finish their last period.
    delete stream;
}
