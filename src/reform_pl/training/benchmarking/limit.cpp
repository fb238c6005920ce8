// Nothing but multiply-adds, in enough independent chains to fill every unit of every core.

#include "../../models/kernels/lanes.h"

// Returns the number of operations. `factor` comes from outside, and `sink` goes there, so that none is left out.
extern "C" double multiply_add(Index threads, Index rounds, float factor, float* sink) {
  constexpr Index chains = LANES == 8 ? 12 : 16;
  float total = 0;
#pragma omp parallel for num_threads(threads) reduction(+ : total)
  for (Index thread = 0; thread < threads; ++thread) {
    Lanes sums[chains];
    for (Index i = 0; i < chains; ++i) sums[i] = Lanes{} + static_cast<float>(thread + i);
    const Lanes factors = same(factor);
    for (Index round = 0; round < rounds; ++round)
#pragma GCC unroll 16
      for (Index i = 0; i < chains; ++i) sums[i] = add_product(factors, sums[i], factors);
    for (Index i = 0; i < chains; ++i)
      for (Index lane = 0; lane < LANES; ++lane) total += sums[i][lane];
  }
  *sink = total;
  return 2.0 * threads * rounds * chains * LANES;
}
