/* `draw_ancestors` of resampling.py for the systematic scheme, with the same roundings. */
#include <stdint.h>

/* `weights` is (rows, size), `uniforms` is (rows,), and `ancestors` is (rows, count). */
void systematic(const double *restrict weights, int64_t rows, int64_t size,
                const double *restrict uniforms, int64_t *restrict ancestors, int64_t count) {
    for (int64_t row = 0; row < rows; row++, weights += size, ancestors += count) {
        double total = 0, sum = 0;
        for (int64_t i = 0; i < size; i++) total += weights[i];
        /* Each particle marks the place after its last copy. */
        for (int64_t i = 0; i < count; i++) ancestors[i] = 0;
        for (int64_t i = 0; i < size; i++) {
            const double scaled = (sum += weights[i]) / total * count;
            const int64_t whole = scaled >= 0 ? (int64_t)scaled : 0;
            const int64_t end = whole + (scaled - whole > uniforms[row]);
            if (end < count) ancestors[end] = i + 1 < size ? i + 1 : i;
        }
        for (int64_t i = 0, last = 0; i < count; i++)
            ancestors[i] = last = ancestors[i] > last ? ancestors[i] : last;
    }
}
