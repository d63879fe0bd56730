/* The DQPSK job fused by hand: what the engine's compiled step is measured against.
 * Each call takes LANES frames through all their steps, so that everything stays in cache. */
#include <math.h>
#include <stdint.h>
#include <string.h>

enum { N = 50, LANES = 16 };
#define LANE for (int l = 0; l < LANES; l++)

/* The mean is kept turned by the last point sent, so a particle needs no phase of its own. */
typedef struct { float re[4][N][LANES], im[4][N][LANES]; int32_t symbols[N][LANES]; } Cloud;

static inline float uniform(uint32_t *state) {
    *state ^= *state << 13, *state ^= *state >> 17, *state ^= *state << 5;
    return (int32_t)(*state >> 8) * 0x1p-24f;
}

/* Samples are [steps][LANES] planes. Gains and precisions come from the shared covariance. */
void receive(int steps, const float *y_re, const float *y_im, const float *transition,
             const float *gains, const float *precisions, uint32_t *random, int32_t *decisions) {
    static Cloud now, next;
    static float weight[N][LANES], child[4][N][LANES], edge[N][LANES];
    memset(&now, 0, sizeof now);
    for (int n = 0; n < N; n++) LANE weight[n][l] = 1;
    for (int t = 0; t < steps; t++, y_re += LANES, y_im += LANES, gains += 4) {
        float total[LANES] = {0}, squares[LANES] = {0}, votes[4][LANES] = {{0}}, peak[LANES];
        LANE peak[l] = -1e30f;
        for (int n = 0; n < N; n++) {
            for (int i = 0; i < 4; i++) LANE {
                float re = 0, im = 0;
                for (int k = 0; k < 4; k++)
                    re += transition[4 * i + k] * now.re[k][n][l],
                    im += transition[4 * i + k] * now.im[k][n][l];
                next.re[i][n][l] = re, next.im[i][n][l] = im;
            }
            LANE {
                float re = next.re[0][n][l], im = next.im[0][n][l], p = precisions[t];
                float a = 2 * p * (y_re[l] * re + y_im[l] * im);
                float b = 2 * p * (y_im[l] * re - y_re[l] * im), base = -p * (re * re + im * im);
                child[0][n][l] = base + a, child[1][n][l] = base + b;
                child[2][n][l] = base - b, child[3][n][l] = base - a;
                peak[l] = fmaxf(peak[l], base + fmaxf(fabsf(a), fabsf(b)));
                next.symbols[n][l] = now.symbols[n][l];
            }
        }
        for (int n = 0; n < N; n++) LANE {
            float sum = 0;
            for (int m = 0; m < 4; m++)
                child[m][n][l] = sum += expf(fmaxf(child[m][n][l] - peak[l], -40));
            float w = weight[n][l] = fmaxf(weight[n][l] * sum, 1e-18f);
            edge[n][l] = total[l] += w, squares[l] += w * w;
            for (int m = 0; m < 4; m++) votes[m][l] += (next.symbols[n][l] >> 2 & 3) == m ? w : 0;
        }
        int32_t parent[N][LANES];
        LANE {
            int best = 0, uneven = total[l] * total[l] < 0.5f * N * squares[l], from = 0;
            for (int m = 1; m < 4; m++) best = votes[m][l] > votes[best][l] ? m : best;
            decisions[t * LANES + l] = best;
            float offset = uniform(random + l), stride = total[l] / N;
            for (int n = 0; n < N; n++) {
                while (uneven && from < N - 1 && edge[from][l] < (n + offset) * stride) from++;
                parent[n][l] = (uneven ? from : n) * LANES + l;
                weight[n][l] = uneven ? 1 : weight[n][l] / stride;
            }
        }
        for (int n = 0; n < N; n++) {
            float c[LANES], s[LANES], error_re[LANES], error_im[LANES];
            LANE {
                int p = parent[n][l];
                float u = uniform(random + l) * child[3][0][p];
                int m = (u > child[0][0][p]) + (u > child[1][0][p]) + (u > child[2][0][p]);
                c[l] = (m == 0) - (m == 3), s[l] = (m == 1) - (m == 2);
                now.symbols[n][l] = (next.symbols[0][p] << 2 | m) & 15;
            }
            for (int i = 0; i < 4; i++) LANE {
                float re = next.re[i][0][parent[n][l]], im = next.im[i][0][parent[n][l]];
                now.re[i][n][l] = c[l] * re - s[l] * im, now.im[i][n][l] = c[l] * im + s[l] * re;
            }
            LANE error_re[l] = y_re[l] - now.re[0][n][l], error_im[l] = y_im[l] - now.im[0][n][l];
            for (int i = 0; i < 4; i++) LANE
                now.re[i][n][l] += gains[i] * error_re[l], now.im[i][n][l] += gains[i] * error_im[l];
        }
    }
}
