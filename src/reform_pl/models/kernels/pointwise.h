// What lies between the products, for one panel of `n` units.
// models/layers.py and flows/flow.py define the arithmetic.

#pragma once

#include <cmath>

#include "lanes.h"

namespace {

inline Lanes dot(const Lanes* a, const Lanes* b, Index n) {
  Lanes even{}, odd{};
  for (Index j = 0; j + 1 < n; j += 2) even += a[j] * b[j], odd += a[j + 1] * b[j + 1];
  return n % 2 ? even + odd + a[n - 1] * b[n - 1] : even + odd;
}

inline Lanes mean(const Lanes* a, Index n) {
  Lanes even{}, odd{};
  for (Index j = 0; j + 1 < n; j += 2) even += a[j], odd += a[j + 1];
  return (n % 2 ? even + odd + a[n - 1] : even + odd) / static_cast<float>(n);
}

// To float32 precision for |x| <= 80: 2^x = 2^n 2^r with n whole and |r| <= 1 / 2.
inline Lanes power_of_two(Lanes x) {
  constexpr float rounder = 12582912.f + 127;  // Adding it leaves n, biased like an exponent, in the lowest bits.
  const Lanes shifted = x + rounder, r = x - (shifted - rounder), r2 = r * r;
  const Lanes high = (9.61812911e-3f + r * 1.33335581e-3f) + r2 * 1.54035304e-4f;
  return (Lanes)((Bits)shifted << 23) *
         ((1 + r * 0.693147181f) + r2 * ((0.240226507f + r * 5.55041087e-2f) + r2 * high));
}

// value = GELU(value + bias), with its derivative if wanted. With AVX2, three short loops run twice as fast as one long
// one. With AVX-512, small blocks let the arithmetic go on while the slopes are on their way to memory.
template <bool with_slope>
void gelu(Lanes* value, const float* bias, Lanes* slope, Index n) {
  constexpr float linear = 1.59576912f, cubic = 0.044715f * linear, log2e = 1.44269504f;
  constexpr Index block = LANES == 16 ? 8 : 64;
  Lanes work[block];
  for (Index first = 0; first < n; first += block) {
    const Index count = std::min(block, n - first);
    for (Index j = 0; j < count; ++j) {
      const Lanes x = value[first + j] += bias[first + j];
      Lanes power = x * (-log2e * linear - log2e * cubic * x * x);
      power = power < same(-80) ? same(-80) : power;
      work[j] = same(80) < power ? same(80) : power;
    }
    for (Index j = 0; j < count; ++j) work[j] = 1 + power_of_two(work[j]);
    for (Index j = 0; j < count; ++j) {
      const Lanes x = value[first + j], gate = 1 / work[j];
      value[first + j] = x * gate;
      if (with_slope) slope[first + j] = gate + x * gate * (1 - gate) * (linear + 3 * cubic * x * x);
    }
  }
}

// `standard` may be `value`. Returns the inverse of the deviation.
inline Lanes norm_forward(Lanes* value, Lanes* standard, const float* gain, const float* shift, Index n) {
  const Lanes centre = mean(value, n);
  for (Index j = 0; j < n; ++j) standard[j] = value[j] - centre;
  Lanes scale = dot(standard, standard, n) / static_cast<float>(n) + 1e-6f;
  for (Index lane = 0; lane < LANES; ++lane) scale[lane] = 1 / std::sqrt(scale[lane]);
  for (Index j = 0; j < n; ++j) value[j] = (standard[j] *= scale) * gain[j] + shift[j];
  return scale;
}

inline void norm_backward(Lanes* error, const Lanes* above, const Lanes* standard, Lanes scale, const float* gain,
                          Index n) {
  for (Index j = 0; j < n; ++j) error[j] = above[j] * gain[j];
  const Lanes centre = mean(error, n), along = dot(error, standard, n) / static_cast<float>(n);
  for (Index j = 0; j < n; ++j) error[j] = scale * (error[j] - centre - standard[j] * along);
}

// An Euler step proposes `kept` * point + the network's output / `parts`, and is reflected if that is outside the ball.
struct Step {
  float parts, kept, squared_radius;

  // `output` becomes the proposed point. Returns 1 where the step was reflected.
  Lanes forward(Lanes* point, Lanes* output, Index n) const {
    Lanes* proposed = output;
    for (Index j = 0; j < n; ++j) proposed[j] = kept * point[j] + output[j] / parts;
    const Lanes squared_length = dot(proposed, proposed, n);
    const Bits outside = squared_length > squared_radius;
    const Lanes scale = outside ? dot(point, proposed, n) / squared_length : same(1);
    for (Index j = 0; j < n; ++j) point[j] = scale * proposed[j];
    return outside ? same(1) : same(0);
  }

  // `error` goes from the step's end to its start, leaving out the path through the network: that is `output_error`.
  void backward(const Lanes* point, const Lanes* proposed, Lanes* error, Lanes* output_error, Index n) const {
    const Lanes squared_length = dot(proposed, proposed, n);
    const Bits outside = squared_length > squared_radius;
    const Lanes a = outside ? dot(point, proposed, n) / squared_length : same(1);
    const Lanes b = outside ? dot(error, proposed, n) / squared_length : same(0);
    for (Index j = 0; j < n; ++j) {
      const Lanes at_proposed = b * point[j] + a * error[j] - 2 * a * b * proposed[j];
      output_error[j] = at_proposed / parts;
      error[j] = kept * at_proposed + b * proposed[j];
    }
  }
};

}  // namespace
