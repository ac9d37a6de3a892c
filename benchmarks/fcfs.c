/* The FCFS recursion on a vector of replications, with the draws given: a limit for our own. */
#include <stddef.h>

/* A vector wider than the processor's would be compiled to scalar code. */
#if defined(__AVX512F__)
#define WIDTH 16
#elif defined(__AVX2__)
#define WIDTH 8
#else
#define WIDTH 4
#endif
const int width = WIDTH;

typedef float lanes __attribute__((vector_size(4 * WIDTH), aligned(4)));
typedef int mask __attribute__((vector_size(4 * WIDTH)));

/* The compiler turns these loops into single vector instructions. */
#define EACH(name, expression)                        \
    static inline lanes name(lanes a, lanes b) {      \
        lanes out;                                    \
        for (int i = 0; i < WIDTH; i++) out[i] = expression; \
        return out;                                   \
    }
EACH(larger, a[i] > b[i] ? a[i] : b[i])
EACH(smaller, a[i] < b[i] ? a[i] : b[i])

/* Independent cells are interleaved, to hide the latency of one step. */
#define CELLS (SERVERS < 8 ? 4 : 1)

void fcfs(const float *mean_gap, int cells, const lanes *draws, int customers, lanes *out) {
    const lanes zero = {0};
    for (int first = 0; first < cells; first += CELLS) {
        lanes work[CELLS][SERVERS] = {0}, abandoned[CELLS] = {0}, waited[CELLS] = {0};
        for (size_t n = 0; n < (size_t)customers; n++) {
            lanes service = draws[3 * n + 1], patience = draws[3 * n + 2];
            for (int c = 0; c < CELLS; c++) {
                lanes gap = draws[3 * n] * mean_gap[first + c];
                lanes wait = larger(work[c][0] - gap, zero);
                mask stays = wait <= patience;
                lanes new = wait + (lanes)((mask)service & stays), low = new;
                abandoned[c] += (lanes)((mask)(zero + 1) & ~stays);
                waited[c] += smaller(wait, patience);
                for (int s = 1; s < SERVERS; s++) {
                    lanes next = larger(work[c][s] - gap, zero);
                    work[c][s - 1] = smaller(low, next);
                    low = larger(next, new);
                }
                work[c][SERVERS - 1] = low;
            }
        }
        for (int c = 0; c < CELLS; c++) {
            out[2 * (first + c)] = abandoned[c] / (float)customers;
            out[2 * (first + c) + 1] = waited[c] / (float)customers;
        }
    }
}
