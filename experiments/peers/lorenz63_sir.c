/* SIR on Lorenz-63 as one fused loop: a tile of particles stays in the first cache for a whole
 * interval, and takes its normals from torchpf's generator as it goes.
 */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "normals.c"

enum { PARTICLES = 128 }; /* in a tile */

static void advance(double *restrict x, double *restrict y, double *restrict z, int size,
                    uint32_t first_element, uint32_t first_step, int steps, const uint32_t *key) {
    const double dt = 0.001, scale = sqrt(0.5 * 0.001);
    uint32_t elements[3 * PARTICLES];
    float normals[2 * 3 * PARTICLES];
    for (int i = 0; i < 3 * size; i++) elements[i] = first_element + i;
    for (uint32_t pair = first_step / 2; pair < (first_step + steps) / 2; pair++) {
        normal_pairs(elements, 3 * size, &pair, 1, key, normals, 1);
        for (int i = 0; i < size; i++) {
            double a = x[i], b = y[i], c = z[i];
            for (int half = 0; half < 2; half++) {
                const float *noise = normals + 3 * size * half + i;
                const double da = 10 * (b - a), db = a * (28 - c) - b, dc = a * b - 8.0 / 3 * c;
                a += dt * da + scale * noise[0];
                b += dt * db + scale * noise[size];
                c += dt * dc + scale * noise[2 * size];
            }
            x[i] = a, y[i] = b, z[i] = c;
        }
    }
}

/* One twin. `states` is (3, count), and `values` and `means` are (length, 3). */
void filter(double *states, int64_t count, const double *values, const double *uniforms,
            int64_t length, int64_t every, const uint32_t *key, double *means) {
    double *weights = malloc(4 * count * sizeof(double)), *before = weights + count;
    for (int time = 0; time < length; time++) {
        for (int first = 0; first < count; first += PARTICLES) {
            const int size = count - first < PARTICLES ? count - first : PARTICLES;
            double *x = states + first;
            advance(x, x + count, x + 2 * count, size, 3 * first, time * every, every, key);
        }
        double total = 0, *mean = memset(means + 3 * time, 0, 3 * sizeof(double));
        for (int i = 0; i < count; i++) {
            double squares = 0;
            for (int j = 0; j < 3; j++) squares += pow(states[j * count + i] - values[3 * time + j], 2);
            total += weights[i] = exp(-squares / 4);
        }
        for (int i = 0; i < count; i++)
            for (int j = 0; j < 3; j++) mean[j] += weights[i] / total * states[j * count + i];
        memcpy(before, states, 3 * count * sizeof(double));
        double reached = weights[0];
        for (int i = 0, parent = 0; i < count; i++) {
            while (reached < (i + uniforms[time]) / count * total && parent < count - 1)
                reached += weights[++parent];
            for (int j = 0; j < 3; j++) states[j * count + i] = before[j * count + parent];
        }
    }
    free(weights);
}
