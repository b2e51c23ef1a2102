/* The rounds of tridiagonal.py, each in one pass over memory.
 *
 * D is the size of a block, REAL the type of the factors, and NORMAL that of the noise.
 * States count from 1. The round with a given gap eliminates its odd multiples, and row 0 of a path
 * stands for a neighbour that does not exist. `factors` has each problem's address.
 */
#include <stdint.h>
#include <string.h>

typedef struct { REAL root[D][D], before[D][D], after[D][D]; } Factors;
typedef struct { int64_t row, left, right; } Place; /* factors and noise go coarsest round first */

#define EACH(i) _Pragma("GCC unroll 4") for (int i = 0; i < D; i++)
#define BLOCK(blocks, state, i, j) blocks[(((state) * D + (i)) * D + (j)) * problems + n]
#define VECTOR(vectors, state, i) vectors[(((state) * D + (i)) * problems + n) * samples + s]

static inline Place place(int64_t state, int64_t gap, int64_t length) {
    const int64_t right = state + gap > length ? 0 : state + gap;
    return (Place){length / (2 * gap) + state / (2 * gap), state - gap, right};
}

/* The processor cannot foresee a walk through so many addresses at once. */
static inline void prefetch(const Factors *next) {
    for (size_t byte = 0; byte < sizeof(Factors); byte += 64)
        __builtin_prefetch((const char *)next + byte, 0, 2);
}

/* Both sets of blocks are (length + 1, D, D, problems), and are overwritten. The first entry of
 * each diagonal block ends as the determinant of that state's root. */
void factor(Factors *const *factors, int64_t length, int64_t problems, double *restrict diagonal,
            double *restrict upper) {
    for (int64_t gap = 1; gap <= length; gap *= 2)
        for (int64_t state = gap; state <= length; state += 2 * gap) {
            const Place at = place(state, gap, length);
#pragma GCC ivdep
            for (int64_t n = 0; n < problems; n++) {
                double root[D][D], before[D][D] = {0}, after[D][D] = {0}, determinant = 1;
                EACH(i) { /* as `inverse_root` of blocks.py */
                    double square = BLOCK(diagonal, state, i, i);
                    EACH(j) root[i][j] = i == j;
                    EACH(k) if (k < i) {
                        double overlap = 0;
                        EACH(j) overlap += root[k][j] * BLOCK(diagonal, state, i, j);
                        EACH(j) root[i][j] -= overlap * root[k][j];
                        square -= overlap * overlap;
                    }
                    const double scale = 1 / __builtin_sqrt(square);
                    EACH(j) root[i][j] *= scale;
                    determinant *= scale;
                }
                BLOCK(diagonal, state, 0, 0) = determinant;
                EACH(i) EACH(j) EACH(k) {
                    before[i][j] += root[i][k] * BLOCK(upper, at.left, j, k);
                    after[i][j] += root[i][k] * BLOCK(upper, state, k, j);
                }
                Factors *made = factors[n] + at.row;
                prefetch(made + 1);
                EACH(i) EACH(j) {
                    double left = 0, right = 0, across = 0;
                    EACH(k) {
                        left += before[k][i] * before[k][j];
                        right += after[k][i] * after[k][j];
                        across += before[k][i] * after[k][j];
                    }
                    BLOCK(diagonal, at.left, i, j) -= left;
                    BLOCK(diagonal, at.right, i, j) -= right;
                    BLOCK(upper, at.left, i, j) = -across;
                    made->root[i][j] = root[i][j];
                    made->before[i][j] = before[i][j];
                    made->after[i][j] = after[i][j];
                }
            }
        }
}

void collect(const Factors *const *factors, int64_t length, int64_t problems, Factors *store) {
    for (int64_t n = 0; n < problems; n++)
        memcpy(store + n * length, factors[n], length * sizeof(Factors));
}

typedef struct {
    const Factors *const *factors;
    const NORMAL *noise; /* (length, D, problems, samples) */
    const REAL *centre;  /* (length, D, problems) */
    REAL *path;          /* as the noise, after a row of zeros */
    REAL *squares;       /* (problems, samples), zero at first */
    int64_t length, problems, samples;
} Draw;

static void between(const Draw *draw, int64_t state, Place at) {
    const int64_t problems = draw->problems, samples = draw->samples;
    const NORMAL *restrict noise = draw->noise;
    REAL *restrict path = draw->path, *restrict squares = draw->squares;
    for (int64_t n = 0; n < problems; n++) {
        const Factors *own = draw->factors[n] + at.row;
        prefetch(own + 1);
#pragma GCC ivdep
        for (int64_t s = 0; s < samples; s++) {
            REAL free[D], found[D] = {0}, square = 0;
            EACH(i) free[i] = VECTOR(noise, at.row, i), square += free[i] * free[i];
            EACH(i) EACH(j) free[i] -= own->before[i][j] * VECTOR(path, at.left, j)
                                       + own->after[i][j] * VECTOR(path, at.right, j);
            EACH(i) EACH(j) found[i] += own->root[j][i] * free[j];
            EACH(i) VECTOR(path, state, i) = found[i];
            squares[n * samples + s] += square;
        }
    }
}

/* Depth first, so that a state stays in the cache until the finer ones have used it. */
static void bridge(const Draw *draw, int64_t state, int64_t gap) {
    const int64_t length = draw->length, size = D * draw->problems, samples = draw->samples;
    if (gap == 0) return;
    if (state <= length) between(draw, state, place(state, gap, length));
    bridge(draw, state - gap / 2, gap / 2);
    if (state > length) return;
    bridge(draw, state + gap / 2, gap / 2);
    REAL *restrict row = draw->path + state * size * samples;
    for (int64_t k = 0; k < size; k++)
        for (int64_t s = 0; s < samples; s++)
            row[k * samples + s] += draw->centre[(state - 1) * size + k];
}

void sample(const Factors *const *factors, int64_t length, int64_t problems, const NORMAL *noise,
            const REAL *centre, REAL *path, REAL *squares, int64_t samples) {
    int64_t gap = 1;
    while (2 * gap <= length) gap *= 2;
    bridge(&(Draw){factors, noise, centre, path, squares, length, problems, samples}, gap, gap);
}

/* The squared norm of the noise that `sample` would turn into each path. */
void energy(const Factors *const *factors, int64_t length, int64_t problems,
            const REAL *restrict path, REAL *restrict squares, int64_t samples) {
    for (int64_t gap = 1; gap <= length; gap *= 2)
        for (int64_t state = gap; state <= length; state += 2 * gap) {
            const Place at = place(state, gap, length);
            for (int64_t n = 0; n < problems; n++) {
                const Factors *own = factors[n] + at.row;
                prefetch(own + 1);
#pragma GCC ivdep
                for (int64_t s = 0; s < samples; s++) {
                    REAL noise[D], square = 0;
                    EACH(back) { /* back substitution with the transposed root */
                        const int i = D - 1 - back;
                        noise[i] = VECTOR(path, state, i);
                        EACH(j) if (j > i) noise[i] -= own->root[j][i] * noise[j];
                        noise[i] /= own->root[i][i];
                    }
                    EACH(i) EACH(j) noise[i] += own->before[i][j] * VECTOR(path, at.left, j)
                                                + own->after[i][j] * VECTOR(path, at.right, j);
                    EACH(i) square += noise[i] * noise[i];
                    squares[n * samples + s] += square;
                }
            }
        }
}

/* The transpose of the map from noise to paths. The gradients' `path` is overwritten. */
void whiten_gradient(const Factors *const *factors, int64_t length, int64_t problems,
                     REAL *restrict whitened, REAL *restrict path, int64_t samples) {
    for (int64_t gap = 1; gap <= length; gap *= 2)
        for (int64_t state = gap; state <= length; state += 2 * gap) {
            const Place at = place(state, gap, length);
            for (int64_t n = 0; n < problems; n++)
                for (int64_t s = 0; s < samples; s++) {
                    const Factors *own = factors[n] + at.row;
                    prefetch(own + 1);
                    REAL found[D] = {0}, left[D] = {0}, right[D] = {0};
                    EACH(i) EACH(j) found[i] += own->root[i][j] * VECTOR(path, state, j);
                    EACH(i) EACH(j) {
                        left[i] += own->before[j][i] * found[j];
                        right[i] += own->after[j][i] * found[j];
                    }
                    EACH(i) {
                        VECTOR(whitened, at.row, i) = found[i];
                        VECTOR(path, at.left, i) -= left[i];
                        VECTOR(path, at.right, i) -= right[i];
                    }
                }
        }
}
