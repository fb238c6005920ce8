// Clipping and Adam, straight from each weight's gradient. agents/optimizer.py defines the arithmetic.

#pragma once

#include <cmath>
#include <vector>

#include "lanes.h"

// Mirrored in ops.py. Sums are taken block by block, so that they do not depend on the number of threads.
struct Block {
  Index group, place;      // In the group's vectors.
  Index gradient, offset;  // In that weight's gradient, which may be null.
  Index size;
};
struct AdamGroup {
  float *weights, *mean, *square, *step;
  double lr, beta1, beta2, eps;
  Index clipped_alone;
};

// `results` gets the norm of all gradients, and 1 if that is not finite, in which case nothing changes.
extern "C" void adam(Index threads, const Block* blocks, Index count, const AdamGroup* groups, Index group_count,
                     const float* const* gradients, double max_norm, float* results) {
  std::vector<double> of_block(count), of_group(group_count);
  double together = 0;
#pragma omp parallel num_threads(threads)
  {
#pragma omp for schedule(static)
    for (Index b = 0; b < count; ++b) {
      if (!gradients[blocks[b].gradient]) continue;
      const float* gradient = gradients[blocks[b].gradient] + blocks[b].offset;
      Lanes sums[4] = {};
      Index i = 0;
      for (; i + 4 * LANES <= blocks[b].size; i += 4 * LANES)
        for (Index j = 0; j < 4; ++j) sums[j] += load(gradient + i + j * LANES) * load(gradient + i + j * LANES);
      float sum = total(sums[0] + sums[1] + sums[2] + sums[3]);
      for (; i < blocks[b].size; ++i) sum += gradient[i] * gradient[i];
      of_block[b] = sum;
    }
#pragma omp single
    {
      double all = 0;
      for (Index b = 0; b < count; ++b) of_group[blocks[b].group] += of_block[b], all += of_block[b];
      results[0] = std::sqrt(static_cast<float>(all)), results[1] = !std::isfinite(results[0]);
      for (Index g = 0; g < group_count; ++g)
        together += groups[g].clipped_alone ? 0 : of_group[g], *groups[g].step += 1 - results[1];
    }
#pragma omp for schedule(static) nowait
    for (Index b = 0; b < (results[1] ? 0 : count); ++b) {
      const Block block = blocks[b];
      const AdamGroup group = groups[block.group];
      const float* gradient = gradients[block.gradient];
      const double norm = std::sqrt(group.clipped_alone ? of_group[block.group] : together);
      const float scale = 1 / std::max(1., norm / max_norm);
      const float rate = group.lr / (1 - std::pow(group.beta1, *group.step)), eps = group.eps;
      const float unbias = 1 / std::sqrt(1 - std::pow(group.beta2, *group.step));
      const float new1 = 1 - group.beta1, new2 = 1 - group.beta2, beta2 = group.beta2;
      float *weights = group.weights + block.place, *mean = group.mean + block.place;
      float* square = group.square + block.place;
      const auto step = [&](Index i, float clipped) {
        mean[i] += new1 * (clipped - mean[i]);
        square[i] = beta2 * square[i] + new2 * clipped * clipped;
        weights[i] -= rate * mean[i] / (unbias * std::sqrt(square[i]) + eps);
      };
      if (gradient) {
#pragma omp simd
        for (Index i = 0; i < block.size; ++i) step(i, scale * gradient[block.offset + i]);
      } else {
        for (Index i = 0; i < block.size; ++i) step(i, 0);
      }
    }
  }
}
