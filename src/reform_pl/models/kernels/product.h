// Single-threaded matrix products for the kernels.
//
// A BLAS call repacks both of its operands. Here the activations are panels already, and a weight can be read where
// torch keeps it and multiplies a whole panel, so the thin first and last layers cost what their size suggests.

#pragma once

#include <vector>

#include "lanes.h"

namespace {

// The sums of a tile fill 24 of AVX-512's 32 registers, or 12 of the others' 16.
constexpr Index TILE_UNITS = 6, TILE_PANELS = LANES == 16 ? 4 : 2;
constexpr Index LINE = 16;  // The floats in a line of the cache.

// Four ways to find the factor for a unit and a place k along the depth. The next unit's is `hop` further on,
// and those of RUN places in a row lie side by side. All units go through DEPTH places before any goes on, and
// `fetch_ahead` asks for the factors of later units where the processor cannot foresee them.
struct AlongRows {
  static constexpr Index RUN = 1, DEPTH = INT32_MAX;
  Matrix matrix;
  const float* at(Index unit, Index k) const { return matrix[unit] + k; }
  Index hop() const { return matrix.stride; }
  void fetch_ahead(const float*) const {}
};
struct AlongColumns {
  static constexpr Index RUN = 1, DEPTH = 64;  // A whole column of a wide matrix would fall in a few sets of the cache.
  Matrix matrix;
  const float* at(Index unit, Index k) const { return matrix[k] + unit; }
  Index hop() const { return 1; }
  void fetch_ahead(const float*) const {}
};
struct AlongLanes {
  static constexpr Index RUN = LANES, DEPTH = INT32_MAX;
  Panels panels;
  const float* at(Index unit, size_t k) const { return reinterpret_cast<float*>(panels[k / LANES] + unit); }
  Index hop() const { return LANES; }
  void fetch_ahead(const float* run) const {
    for (Index i = 0; i < TILE_UNITS * LANES; i += LINE) __builtin_prefetch(run + TILE_UNITS * LANES + i);
  }
};
struct AlongStrips {
  static constexpr Index RUN = 1, DEPTH = INT32_MAX;
  Matrix strips;  // [strips_for(units), depth * TILE_UNITS], in the order in which the tiles read.
  const float* at(Index unit, Index k) const { return strips[unit / TILE_UNITS] + k * TILE_UNITS + unit % TILE_UNITS; }
  Index hop() const { return 1; }
  void fetch_ahead(const float* run) const { __builtin_prefetch(run + TILE_UNITS * LINE); }
};

constexpr Index strips_for(Index units) { return (units + TILE_UNITS - 1) / TILE_UNITS; }

template <class Factors>
void copy_strip(float* out, Factors factor, Index strip, Index units, Index depth) {
  const Index first = strip * TILE_UNITS, count = std::min(TILE_UNITS, units - first);
  for (Index k = 0; k < depth; ++k)
    for (Index i = 0; i < count; ++i) out[k * TILE_UNITS + i] = *factor.at(first + i, k);
}

// out[panel][unit] = base[panel][unit] + the sum over k of *factor.at(unit, k) in[panel][k].
// `base` may be {}, or `out`.
struct Product {
  Panels out, in;
  Index panels, units, depth;
  Panels base;
  Index start = 0;  // The first k.
};

template <bool paired, Index UNITS, Index PANELS, class Factors>
inline void tile(const Product& product, Factors factor, Index panel, Index unit) {
  const Panels out = product.out.from(panel, unit), base = product.base.from(panel, unit), in = product.in.from(panel);
  Lanes sums[UNITS][PANELS];
#pragma GCC unroll 24
  for (Index i = 0; i < UNITS * PANELS; ++i)
    sums[i / PANELS][i % PANELS] = base.data ? base[i % PANELS][i / PANELS] : Lanes{};
  for (Index first = product.start; first < product.depth; first += Factors::RUN) {
    const float* run = factor.at(unit, first);
    if (panel == 0) factor.fetch_ahead(run);
#pragma GCC unroll 1
    for (Index k = 0; k < Factors::RUN; ++k)
#pragma GCC unroll 24
      for (Index i = 0; i < UNITS * PANELS; ++i) {
        Lanes& sum = sums[i / PANELS][i % PANELS];
        const Lanes a = same(run[i / PANELS * factor.hop() + k]), b = in[i % PANELS][first + k];
        sum = paired ? add_pairs(sum, a, b) : add_product(sum, a, b);
      }
  }
#pragma GCC unroll 24
  for (Index i = 0; i < UNITS * PANELS; ++i) out[i % PANELS][i / PANELS] = sums[i / PANELS][i % PANELS];
}

template <bool paired, Index UNITS, Index PANELS = TILE_PANELS, class Factors>
inline void tiles(const Product& product, Factors factor, Index panel, Index unit) {
  for (; panel + PANELS <= product.panels; panel += PANELS) tile<paired, UNITS, PANELS>(product, factor, panel, unit);
  if constexpr (PANELS > 1) tiles<paired, UNITS, PANELS - 1>(product, factor, panel, unit);
}

template <bool paired = false, class Factors>
__attribute__((noinline, flatten)) void multiply(const Product whole, Factors factor) {
  Product part = whole;
  do {
    // Pairs are a copy, whose rows are spaced to suit the cache.
    part.depth = paired ? whole.depth : std::min(whole.depth, part.start + Factors::DEPTH);
    Index unit = 0;
    for (; unit + TILE_UNITS <= part.units; unit += TILE_UNITS) tiles<paired, TILE_UNITS>(part, factor, 0, unit);
    if (unit + 4 <= part.units) tiles<paired, 4>(part, factor, 0, unit), unit += 4;
    if (unit + 2 <= part.units) tiles<paired, 2>(part, factor, 0, unit), unit += 2;
    if (unit < part.units) tiles<paired, 1>(part, factor, 0, unit);
    part.start = part.depth, part.base = part.out;
  } while (part.start < whole.depth);
}

// Unless panels are a little longer than a power of two, they compete for the same sets of the cache.
constexpr Index stride_for(Index units) { return units < 32 ? units : units + 4; }

// This thread's working space, of which there is one for each `use`.
template <int use>
Panels spare(Index panels, Index units) {
  static thread_local std::vector<Lanes> space;
  space.resize(std::max<size_t>(space.size(), panels * stride_for(units)));
  return {space.data(), stride_for(units)};
}

// `multiply` for a panel that has only its first few lanes in use, as when a robot asks for one action.
inline void multiply_few(const Product& product, Matrix weights, Index rows) {
  const Index whole = product.depth / LANES * LANES;
  const Panels space = spare<0>(rows, panels_for(whole));
  const Matrix x{reinterpret_cast<float*>(space.data), space.stride * LANES};
  write_rows(x, product.in, rows, whole);
  Bits lane;
  for (int i = 0; i < LANES; ++i) lane[i] = i;
  for (Index unit = 0; unit < product.units; ++unit) {
    const float* weight = weights[unit];
    Lanes result = product.base.data ? product.base[0][unit] : Lanes{};
    for (int row = 0; whole && row < rows; ++row) {
      Lanes sum{};
      for (Index k = 0; k < whole; k += LANES) sum += load(weight + k) * load(x[row] + k);
      result += lane == row ? same(total(sum)) : Lanes{};
    }
    for (Index k = whole; k < product.depth; ++k) result += weight[k] * product.in[0][k];
    product.out[0][unit] = result;
  }
}

inline void multiply_rows(const Product& product, Matrix weights, Index rows) {
  rows <= LANES / 4 ? multiply_few(product, weights, rows) : multiply(product, AlongRows{weights});
}

// In bf16, place k of the depth is paired with k + LANES. This is the first of pair number `index`.
constexpr Index first_of_pair(Index index) { return index + index / LANES * LANES; }

// One row of the weights [units, depth / 2] that `multiply_pairs` takes as AlongRows.
inline void pair_along_row(float* out, const float* row, Index depth) {
  for (Index k = 0; k < depth; k += 2 * LANES)
    *reinterpret_cast<Lanes*>(out + k / 2) = pair(load(row + k), load(row + k + LANES));
}

// One row of the weights [depth / 2, units] that it takes as AlongColumns.
inline void pair_two_rows(float* out, Matrix weights, Index index, Index units) {
  const float *a = weights[first_of_pair(index)], *b = a + LANES * weights.stride;
  for (Index j = 0; j < units; j += LANES) *reinterpret_cast<Lanes*>(out + j) = pair(load(a + j), load(b + j));
}

template <class Factors>
void multiply_pairs(Product product, Factors pairs) {
  const Panels in = product.in;
  product.depth /= 2, product.in = spare<0>(product.panels, product.depth);
  for (Index panel = 0; panel < product.panels; ++panel)
    for (Index k = 0; k < product.depth; ++k)
      product.in[panel][k] = pair(in[panel][first_of_pair(k)], in[panel][first_of_pair(k) + LANES]);
  multiply<true>(product, pairs);
}

// Panels 2i and 2i + 1 become panel i.
template <int use>
Panels pair_panels(Panels in, Index panels, Index units) {
  const Panels out = spare<use>((panels + 1) / 2, units);
  for (Index panel = 0; panel < panels; panel += 2)
    for (Index j = 0; j < units; ++j)
      out[panel / 2][j] = pair(in[panel][j], panel + 1 < panels ? in[panel + 1][j] : Lanes{});
  return out;
}

// out [units, columns] = the sum over all rows of errors [rows, units] times inputs [rows, columns].
// Here the lanes run along the columns, so the inputs are transposed, a block that fits the first cache at a time.
template <bool paired>
void multiply_over_rows(Matrix out, Panels errors, Panels inputs, Index panels, Index units, Index columns) {
  constexpr Index depth = 128, block = depth / LANES * (paired ? 2 : 1);
  const Index strips = panels_for(columns);
  const Panels sums = spare<0>(strips, units), turned = spare<1>(strips, depth);
  for (Index first = 0; first < panels; first += block) {
    Index count = std::min(block, panels - first);
    Panels error = errors.from(first), input = inputs.from(first);
    if constexpr (paired) {
      error = pair_panels<2>(error, count, units), input = pair_panels<3>(input, count, columns);
      count = (count + 1) / 2;
    }
    for (Index panel = 0; panel < count; ++panel)
      for (Index j = 0; j < columns; j += LANES)
        transpose(turned[j / LANES] + panel * LANES, input[panel] + j, columns - j);
    multiply<paired>({sums, turned, strips, units, count * LANES, first ? sums : Panels{}}, AlongLanes{error});
  }
  for (Index unit = 0; unit < units; ++unit) {
    for (Index j = 0; j < columns / LANES; ++j) std::memcpy(out[unit] + j * LANES, sums[j] + unit, sizeof(Lanes));
    for (Index j = columns / LANES * LANES; j < columns; ++j) out[unit][j] = sums[j / LANES][unit][j % LANES];
  }
}

// sums [units] over all rows of `a`, or of its products with `b`.
inline void sum_rows(float* sums, Panels a, Panels b, Index panels, Index units) {
  Lanes* partial = spare<0>(1, units)[0];
  std::fill_n(partial, units, Lanes{});
  for (Index i = 0; i < panels; ++i)
    for (Index j = 0; j < units; ++j) partial[j] += b.data ? a[i][j] * b[i][j] : a[i][j];
  for (Index j = 0; j < units; ++j) sums[j] = total(partial[j]);
}

}  // namespace
