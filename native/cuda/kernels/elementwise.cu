// Kernels that treat each element alone.
#include "map.cuh"

KERNEL(clear_words, Size len, Word* y) { EACH(i, len) y[i] = 0u; }

KERNEL(copy_rows, Strided<const Word> x, Size rows, Size cols, Strided<Word> y) {
    EACH(i, rows * cols) y[i / cols][i % cols] = x[i / cols][i % cols];
}

KERNEL(copy_bytes, const Word* x, Size bytes, Word* y) {
    EACH(i, bytes / 4) y[i] = x[i];
    EACH(i, bytes % 4) ((char*)y)[bytes - 1 - i] = ((const char*)x)[bytes - 1 - i];
}

KERNEL(map_elements, Size rows, Size cols, Size pack, const Terms& terms) {
    if (pack == 4) {
        run_map<4>(block, rows, cols, terms);
    } else {
        run_map<1>(block, rows, cols, terms);
    }
}
