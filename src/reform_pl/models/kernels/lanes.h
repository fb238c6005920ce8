// Vectors of rows. Each lane of a register belongs to another row of the batch, so that code which reads as if it were
// for one row serves LANES of them, however narrow a layer is.

#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <utility>

#if defined(__FMA__)
#include <immintrin.h>
#endif

namespace {

using Index = int64_t;

// With WIDE_LANES, any processor can test the shapes that AVX-512 has, and its bf16.
#if defined(__AVX512F__) || defined(WIDE_LANES)
constexpr Index LANES = 16;
#elif defined(__AVX__)
constexpr Index LANES = 8;
#else
constexpr Index LANES = 4;
#endif
using Lanes = float __attribute__((vector_size(4 * LANES)));
using Bits = int32_t __attribute__((vector_size(4 * LANES)));

constexpr Index panels_for(Index rows) { return (rows + LANES - 1) / LANES; }

// Row-major, as torch has it.
struct Matrix {
  float* data;
  Index stride;
  float* operator[](Index row) const { return data + row * stride; }
  Matrix from(Index row, Index column = 0) const { return {data + row * stride + column, stride}; }
};

// A matrix [rows, units] as [panels][units], where a panel is LANES consecutive rows.
struct Panels {
  Lanes* data;
  Index stride;
  Lanes* operator[](Index panel) const { return data + panel * stride; }
  Panels from(Index panel, Index unit = 0) const { return {data ? data + panel * stride + unit : nullptr, stride}; }
};

inline Lanes same(float value) { return value - Lanes{}; }

// Left to itself the compiler fuses these in some tiles and not in others, and the threads would change the rounding.
inline Lanes add_product(Lanes sum, Lanes a, Lanes b) {
#if defined(__AVX512F__)
  return _mm512_fmadd_ps(a, b, sum);
#elif defined(__FMA__) && !defined(WIDE_LANES)
  return _mm256_fmadd_ps(a, b, sum);
#else
  return sum + a * b;
#endif
}

inline Lanes load(const float* source) {
  Lanes lanes;
  std::memcpy(&lanes, source, sizeof lanes);
  return lanes;
}

inline float total(Lanes lanes) {
  float sum = 0;
#pragma omp simd reduction(+ : sum)
  for (Index lane = 0; lane < LANES; ++lane) sum += lanes[lane];
  return sum;
}

template <Index first, Index... lane>
inline Lanes interleave(Lanes a, Lanes b, std::integer_sequence<Index, lane...>) {
  return Lanes{(lane % 2 ? b : a)[first + lane / 2]...};
}

// Of a square whose rows from `count` on are zero.
// Each round of interleaving moves one bit of the lane into the index.
inline void transpose(Lanes* out, const Lanes* in, Index count = LANES) {
  constexpr auto lanes = std::make_integer_sequence<Index, LANES>{};
  Lanes square[LANES], next[LANES];
#pragma GCC unroll 16
  for (Index i = 0; i < LANES; ++i) square[i] = i < count ? in[i] : Lanes{};
#pragma GCC unroll 4
  for (Index round = 0; round < __builtin_ctz(LANES); ++round) {
#pragma GCC unroll 8
    for (Index i = 0; i < LANES / 2; ++i) {
      next[2 * i] = interleave<0>(square[i], square[i + LANES / 2], lanes);
      next[2 * i + 1] = interleave<LANES / 2>(square[i], square[i + LANES / 2], lanes);
    }
#pragma GCC unroll 16
    for (Index i = 0; i < LANES; ++i) square[i] = next[i];
  }
#pragma GCC unroll 16
  for (Index i = 0; i < LANES; ++i) out[i] = square[i];
}

// Lanes beyond the last row get zeros, which add nothing to any gradient.
inline void read_rows(Panels out, Matrix in, Index rows, Index units) {
  for (Index first = 0; first < rows; first += LANES) {
    const Index count = std::min(LANES, rows - first);
    Lanes* panel = out[first / LANES];
    Index j = 0;
    for (; j + LANES <= units; j += LANES) {
      for (Index i = 0; i < LANES; ++i) panel[j + i] = i < count ? load(in[first + i] + j) : Lanes{};
      transpose(panel + j, panel + j);
    }
    std::fill(panel + j, panel + units, Lanes{});
    for (Index i = 0; i < count; ++i)
      for (Index k = j; k < units; ++k) reinterpret_cast<float*>(panel + k)[i] = in[first + i][k];
  }
}

inline void write_rows(Matrix out, Panels in, Index rows, Index units) {
  for (Index row = 0; row < rows; ++row)
    for (Index j = 0; j < units; ++j) out[row][j] = in[row / LANES][j][row % LANES];
}

// In bf16 a lane holds a pair of numbers, and a multiply-add sums both of their products in float32.
#if defined(__AVX512BF16__)
constexpr bool HAS_PAIRS = true;

inline Lanes pair(Lanes a, Lanes b) {
  constexpr int next = 0x10001, first = 16 << 16;
  const Bits order = Bits{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15} * next + first;
  return (Lanes)_mm512_permutexvar_epi16((__m512i)order, (__m512i)_mm512_cvtne2ps_pbh(b, a));
}

inline Lanes add_pairs(Lanes sum, Lanes a, Lanes b) { return _mm512_dpbf16_ps(sum, (__m512bh)a, (__m512bh)b); }
#elif defined(WIDE_LANES)
constexpr bool HAS_PAIRS = true;

inline Bits rounded(Lanes x) { return ((Bits)x + 0x7fff + ((Bits)x >> 16 & 1)) & ~0xffff; }
inline Lanes pair(Lanes a, Lanes b) { return (Lanes)((rounded(a) >> 16 & 0xffff) | rounded(b)); }

inline Lanes add_pairs(Lanes sum, Lanes a, Lanes b) {
  sum += (Lanes)((Bits)a & ~0xffff) * (Lanes)((Bits)b & ~0xffff);
  return sum + (Lanes)((Bits)a << 16) * (Lanes)((Bits)b << 16);
}
#else
constexpr bool HAS_PAIRS = false;
inline Lanes pair(Lanes, Lanes) { __builtin_trap(); }
inline Lanes add_pairs(Lanes, Lanes, Lanes) { __builtin_trap(); }
#endif

}  // namespace
