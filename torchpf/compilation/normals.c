/* `normal_pairs` of threefry.py, as loops that a C compiler turns into vector code.
 *
 * The logarithm, sine and cosine are polynomials, fitted at Chebyshev nodes to float32 accuracy.
 */
#include <stdint.h>

enum { TILE = 512, LANES = 32 };

typedef union { float real; uint32_t word; } Bits;

/* Each round waits for the last, so several vectors of counters go through them side by side. */
static inline void threefry(uint32_t *restrict first, uint32_t *restrict second,
                            const uint32_t *restrict schedule) {
    static const int rotations[8] = {13, 15, 26, 6, 17, 29, 16, 24};
#pragma GCC unroll 13
    for (int index = 0; index < 13; index++) {
        const int shift = rotations[index % 8], count = index / 4 + 1;
        for (int lane = 0; lane < LANES; lane++) {
            first[lane] += second[lane];
            second[lane] = (second[lane] << shift | second[lane] >> (32 - shift)) ^ first[lane];
            if (index % 4 == 3) {
                first[lane] += schedule[count % 3];
                second[lane] += schedule[(count + 1) % 3] + count;
            }
        }
    }
}

static inline float radius(uint32_t word) {
    Bits bits = {.real = (float)(int32_t)(word & 0x7FFFFFFF) + 0.5f};
    const int32_t exponent = (int32_t)(bits.word - 0x3F3504F3) >> 23;
    bits.word -= (uint32_t)exponent << 23; /* what is left lies between sqrt(1/2) and sqrt(2) */
    const float ratio = (bits.real - 1) / (bits.real + 1), z = ratio * ratio;
    const float series = 4 + z * (1.33333632f + z * (0.799496072f + z * 0.598509052f));
    return __builtin_sqrtf((float)(31 - exponent) * 1.38629436f - ratio * series);
}

static inline void place(float length, uint32_t word, float *restrict cosine, float *restrict sine) {
    /* An angle beyond a quarter turn is turned by half, and the length changes its sign. */
    const uint32_t half = (word + 0x40000000) & 0x80000000;
    Bits bits = {.real = length};
    bits.word ^= half;
    const float x = (float)(int32_t)(word ^ half) * 1.46291808e-9f, z = x * x;
    *cosine = bits.real * (0.999999953f + z * (-0.499999051f + z * (0.0416635789f
                           + z * (-0.00138536669f + z * 2.31531742e-5f))));
    *sine = bits.real * x * (1 + z * (-0.16666658f + z * (0.00833305062f
                             + z * (-0.000198090464f + z * 2.60516628e-6f))));
}

static inline void hash_tile(const uint32_t *restrict elements, int size, uint32_t position,
                             const uint32_t *key, uint32_t *restrict first, uint32_t *restrict second) {
    const uint32_t schedule[3] = {key[0], key[1], key[0] ^ key[1] ^ 0x1BD11BDA};
    for (int i = 0; i < size; i++) {
        first[i] = elements[i] + schedule[0];
        second[i] = position + schedule[1];
    }
    for (int i = size; i % LANES; i++) first[i] = second[i] = 0;
    for (int i = 0; i < size; i += LANES) threefry(first + i, second + i, schedule);
}

/* `words` is (2, height, width). These are the very bits of `random_words`. */
void random_words(const uint32_t *restrict elements, int64_t width, const uint32_t *positions,
                  int64_t height, const uint32_t *key, uint32_t *restrict words) {
    for (int64_t row = 0; row < height; row++)
        for (int64_t start = 0; start < width; start += TILE) {
            const int size = width - start < TILE ? width - start : TILE;
            uint32_t first[TILE], second[TILE];
            hash_tile(elements + start, size, positions[row], key, first, second);
            __builtin_memcpy(words + row * width + start, first, 4 * size);
            __builtin_memcpy(words + (height + row) * width + start, second, 4 * size);
        }
}

/* `normals` is (height, 2, width), for `height` positions and `width` elements. */
void normal_pairs(const uint32_t *restrict elements, int64_t width, const uint32_t *positions,
                  int64_t height, const uint32_t *key, float *restrict normals, int64_t threads) {
#pragma omp parallel for collapse(2) num_threads(threads) if (width * height > 16 * TILE)
    for (int64_t row = 0; row < height; row++)
        for (int64_t start = 0; start < width; start += TILE) {
            const int size = width - start < TILE ? width - start : TILE;
            float *restrict cosines = normals + 2 * row * width + start, lengths[TILE];
            uint32_t first[TILE], second[TILE];
            hash_tile(elements + start, size, positions[row], key, first, second);
            for (int i = 0; i < size; i++) lengths[i] = radius(first[i]);
            for (int i = 0; i < size; i++)
                place(lengths[i], second[i], cosines + i, cosines + width + i);
        }
}
