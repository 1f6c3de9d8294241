// Convolutions' patches, and pools. Each thread gathers one result, so no sum needs atomics.
#include "common.cuh"

// In the order of the engine's enum.
enum Pool : unsigned { POOL_MAX, POOL_MEAN, POOL_PADDED_MEAN };

// How a window moves along one axis, as in the engine.
struct Slide {
    Word len, places, taps, stride, dilation, before;

    // A position in the padding comes out as `len` or more.
    __device__ Word position(Word place, Word tap) const {
        return place * stride + tap * dilation - before;
    }

    // The place in which a tap reads a position; `places` or more if there is none.
    __device__ Word place(Word position, Word tap) const {
        Word padded = position + before, offset = tap * dilation;
        bool hits = padded >= offset && (padded - offset) % stride == 0;
        return hits ? (padded - offset) / stride : places;
    }

    // The positions that a pool's window covers in one place.
    __device__ Word first(Word place) const {
        return place * stride > before ? place * stride - before : 0u;
    }
    __device__ Word end(Word place) const {
        Word stop = place * stride + taps - before;
        return stop < len ? stop : len;
    }

    // The places in which a pool's window covers one position.
    __device__ Word first_place(Word position) const {
        return position + before < taps ? 0u : (position + before - taps) / stride + 1;
    }
    __device__ Word end_place(Word position) const {
        Word stop = (position + before) / stride + 1;
        return stop < places ? stop : places;
    }
};

// An element of `[images, height, width, channels]`.
struct Pixel {
    Size image;
    Word row, col, channel;

    __device__ Pixel(Size i, Word height, Word width, Word channels) {
        Word size = height * width * channels, within = (Word)(i % size);
        image = i / size;
        row = within / channels / width;
        col = within / channels % width;
        channel = within % channels;
    }
};

struct Window {
    Slide down, across;
    Word channels;

    __device__ Size input_at(Pixel of, Word row, Word col) const {
        return ((of.image * down.len + row) * across.len + col) * channels + of.channel;
    }

    // Counted through all images.
    __device__ Size place_at(Pixel of, Word row, Word col) const {
        return (of.image * down.places + row) * across.places + col;
    }

    __device__ float divisor(Pool f, Word row, Word col) const {
        if (f == POOL_PADDED_MEAN) return (float)((Size)down.taps * across.taps);
        return (float)((down.end(row) - down.first(row)) * (across.end(col) - across.first(col)));
    }

    // Visits a channel's values under a pool's window in order, until `visit` says to stop.
    template <typename F>
    __device__ void under(Pixel of, Word row, Word col, F visit) const {
        for (Word r = down.first(row); r < down.end(row); r++) {
            for (Word c = across.first(col); c < across.end(col); c++) {
                if (visit(input_at(of, r, c))) return;
            }
        }
    }
};

// The patches of the places from `first` on.
KERNEL(gather_patches, Window w, const float* x, Size first, Size len, float* patches) {
    EACH(i, len) {
        Pixel tap(i, w.down.taps, w.across.taps, w.channels);
        Pixel place(first + tap.image, w.down.places, w.across.places, 1);
        place.channel = tap.channel;
        Word row = w.down.position(place.row, tap.row), col = w.across.position(place.col, tap.col);
        patches[i] = row < w.down.len && col < w.across.len ? x[w.input_at(place, row, col)] : 0.0f;
    }
}

// Adds the gradients of `count` patches, from place `first` on, to the images that they came from.
KERNEL(add_patches, Window w, const float* patches, Size first, Size count, Size len, float* dx) {
    EACH(i, len) {
        Pixel at(i, w.down.len, w.across.len, w.channels);
        float total = dx[i];
        for (Word r = 0; r < w.down.taps; r++) {
            Word row = w.down.place(at.row, r);
            for (Word c = 0; row < w.down.places && c < w.across.taps; c++) {
                Word col = w.across.place(at.col, c);
                Size patch = w.place_at(at, row, col) - first;
                if (col >= w.across.places || patch >= count) continue;
                Size tap = (patch * w.down.taps + r) * w.across.taps + c;
                total += patches[tap * w.channels + at.channel];
            }
        }
        dx[i] = total;
    }
}

KERNEL(pool, Window w, Pool f, const float* x, Size len, float* y) {
    EACH(i, len) {
        Pixel at(i, w.down.places, w.across.places, w.channels);
        float all = f == POOL_MAX ? -infinity() : 0.0f;
        w.under(at, at.row, at.col, [&](Size from) {
            all = f == POOL_MAX ? larger(all, x[from]) : all + x[from];
            return false;
        });
        y[i] = f == POOL_MAX ? all : all / w.divisor(f, at.row, at.col);
    }
}

KERNEL(pool_backward, Window w, Pool f, const float* x, const float* y, const float* dy, Size len,
       float* dx) {
    EACH(i, len) {
        Pixel at(i, w.down.len, w.across.len, w.channels);
        float total = 0.0f;
        for (Word row = w.down.first_place(at.row); row < w.down.end_place(at.row); row++) {
            for (Word col = w.across.first_place(at.col); col < w.across.end_place(at.col); col++) {
                Size result = w.place_at(at, row, col) * w.channels + at.channel;
                if (f != POOL_MAX) {
                    total += dy[result] / w.divisor(f, row, col);
                } else if (x[i] == y[result]) {
                    // Only the first of the largest takes the gradient.
                    w.under(at, row, col, [&](Size from) {
                        if (from == i) total += dy[result];
                        return x[from] == y[result];
                    });
                }
            }
        }
        dx[i] = total;
    }
}
