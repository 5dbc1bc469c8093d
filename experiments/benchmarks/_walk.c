/* A baseline for timing: the library's step on the 2-sphere, written for a C compiler to vectorise.
   It has the same cipher and the same amount of arithmetic. Its table holds the quantiles of a
   Gaussian in the tangent plane. Usage: walk WALKERS STEPS. It prints the seconds and the mean of z. */
#include <math.h>
#include <omp.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { BLOCK = 256, CELLS = 2048 };
static const float LONGEST = 7, TAU = 2;
static float lengths[CELLS + 1];

static inline void threefry(uint32_t *first, uint32_t *second) {
  static const int turns[2][4] = {{13, 15, 26, 6}, {17, 29, 16, 24}};
  static const uint32_t keys[3] = {7, 11, 7 ^ 11 ^ 0x1BD11BDA};
  uint32_t a = *first + keys[0], b = *second + keys[1];
#pragma GCC unroll 5
  for (int group = 1; group <= 5; group++) {
#pragma GCC unroll 4
    for (int round = 0; round < 4; round++) {
      int turn = turns[(group + 1) % 2][round];
      a += b;
      b = (b << turn | b >> (32 - turn)) ^ a;
    }
    a += keys[group % 3];
    b += keys[(group + 1) % 3] + group;
  }
  *first = a, *second = b;
}

/* These are Taylor series at half the angle, which is within ±π. */
static inline void sine_and_cosine(float angle, float *sine, float *cosine) {
  float half = angle / 2, odd = 1, even = 1;
#pragma GCC unroll 6
  for (int k = 12; k > 0; k -= 2) {
    odd = 1 - odd * (half * half) * (1.0f / (k * (k + 1)));
    even = 1 - even * (half * half) * (1.0f / (k * (k - 1)));
  }
  odd *= half;
  *sine = 2 * odd * even, *cosine = 1 - 2 * odd * odd;
}

static float walk_block(uint32_t first_walker, int n_steps) {
  float x[BLOCK] = {0}, y[BLOCK] = {0}, z[BLOCK], total = 0;
  for (int i = 0; i < BLOCK; i++) z[i] = 1;
  for (int step = 0; step < n_steps; step++) {
#pragma omp simd
    for (int i = 0; i < BLOCK; i++) {
      uint32_t radial = first_walker + i, angular = step;
      threefry(&radial, &angular);
      float tail = ((int32_t)(radial >> 1) + 0.5f) / 2147483648.0f;
      float place = sqrtf(-2 * logf(tail)) * (CELLS / LONGEST);
      int cell = place;
      float length = lengths[cell] + (place - cell) * (lengths[cell + 1] - lengths[cell]);
      float across, along, east, north;
      sine_and_cosine(length, &across, &along);
      sine_and_cosine((int32_t)angular * (float)(M_PI / 2147483648.0), &east, &north);
      east *= across, north *= across;
      /* The frame is that of the nearer pole, carried along the meridian. */
      float outward = x[i] * east + y[i] * north, keep = along - outward / (1 + fabsf(z[i]));
      float u = keep * x[i] + east, v = keep * y[i] + north;
      float w = along * z[i] - (z[i] < 0 ? -outward : outward);
      float shrink = (3 - (u * u + v * v + w * w)) / 2;
      x[i] = shrink * u, y[i] = shrink * v, z[i] = shrink * w;
    }
  }
  for (int i = 0; i < BLOCK; i++) total += z[i];
  return total;
}

int main(int count, char **arguments) {
  if (count != 3) return 2;
  int blocks = atoi(arguments[1]) / BLOCK, n_steps = atoi(arguments[2]);
  for (int i = 0; i <= CELLS; i++) lengths[i] = sqrtf(TAU / n_steps) * LONGEST * i / CELLS;
  double start = omp_get_wtime(), total = 0;
#pragma omp parallel for reduction(+ : total)
  for (int block = 0; block < blocks; block++) total += walk_block(block * BLOCK, n_steps);
  printf("%g %g\n", omp_get_wtime() - start, total / blocks / BLOCK);
}
