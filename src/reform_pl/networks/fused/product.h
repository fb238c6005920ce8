// Single-threaded matrix products for kernel.cpp.
//
// A BLAS call repacks both of its operands. Here a weight is packed once and serves every Euler step, and the thin
// first and last layers cost what their size suggests.

#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <vector>

using Index = int64_t;

struct Matrix {
  float* data;
  Index stride;
  float* operator[](Index row) const { return data + row * stride; }
  Matrix from(Index row, Index column = 0) const { return {data + row * stride + column, stride}; }
};

#if defined(__AVX512F__)
constexpr Index LANES = 16;
#elif defined(__AVX__)
constexpr Index LANES = 8;
#else
constexpr Index LANES = 4;
#endif
using Lanes = float __attribute__((vector_size(4 * LANES)));

// A tile of the result that fits in twelve vector registers.
constexpr Index TILE_ROWS = 6, TILE_COLUMNS = 2 * LANES;

struct alignas(4 * LANES) Strip {
  float at[TILE_COLUMNS];
};

// A right-hand operand [depth, columns], as panels of TILE_COLUMNS columns that are each contiguous.
struct Packed {
  Index depth = 0, columns = 0;
  std::vector<Strip> strips;

  Strip* panel(Index column) { return strips.data() + column / TILE_COLUMNS * depth; }

  void resize(Index new_depth, Index new_columns) {
    depth = new_depth, columns = new_columns;
    const size_t size = (columns + TILE_COLUMNS - 1) / TILE_COLUMNS * depth;
    if (size > strips.size()) strips.resize(size);
    if (columns % TILE_COLUMNS) std::fill_n(panel(columns), depth, Strip{});
  }

  void pack(Matrix source, Index new_depth, Index new_columns) {
    resize(new_depth, new_columns);
    for (Index first = 0; first < depth; first += 16)
      for (Index column = 0; column < columns; column += TILE_COLUMNS) {
        Strip* out = panel(column);
        for (Index k = first; k < std::min(first + 16, depth); ++k) {
          if (column + TILE_COLUMNS <= columns) std::memcpy(out[k].at, source[k] + column, sizeof(Strip));
          else std::copy_n(source[k] + column, columns - column, out[k].at);
        }
      }
  }

  // `source` is [columns, depth].
  void pack_transposed(Matrix source, Index new_depth, Index new_columns) {
    resize(new_depth, new_columns);
    const Index whole_depth = depth / 4 * 4;
    for (Index column = 0; column < columns; column += 4) {
      Strip* out = panel(column);
      const Index j = column % TILE_COLUMNS, count = std::min<Index>(4, columns - column);
      Index k = 0;
      for (; count == 4 && k < whole_depth; k += 4) transpose_4x4(source.from(column, k), {out[k].at + j, TILE_COLUMNS});
      for (; k < depth; ++k)
        for (Index i = 0; i < count; ++i) out[k].at[j + i] = source[column + i][k];
    }
  }

  static void transpose_4x4(Matrix in, Matrix out) {
    using Four = float __attribute__((vector_size(16), aligned(4), may_alias));
    const auto row = [&](Index i) { return *reinterpret_cast<const Four*>(in[i]); };
    const Four a = row(0), b = row(1), c = row(2), d = row(3);
    const Four ab_low{a[0], b[0], a[1], b[1]}, ab_high{a[2], b[2], a[3], b[3]};
    const Four cd_low{c[0], d[0], c[1], d[1]}, cd_high{c[2], d[2], c[3], d[3]};
    *reinterpret_cast<Four*>(out[0]) = Four{ab_low[0], ab_low[1], cd_low[0], cd_low[1]};
    *reinterpret_cast<Four*>(out[1]) = Four{ab_low[2], ab_low[3], cd_low[2], cd_low[3]};
    *reinterpret_cast<Four*>(out[2]) = Four{ab_high[0], ab_high[1], cd_high[0], cd_high[1]};
    *reinterpret_cast<Four*>(out[3]) = Four{ab_high[2], ab_high[3], cd_high[2], cd_high[3]};
  }
};

// out [rows, columns] (+)= a [rows, depth] panel, where a's entries along the depth lie `hop` apart.
template <Index hop>
inline void tile(Matrix out, Matrix a, const Strip* panel, Index rows, Index columns, Index depth, bool accumulate) {
  using Loose = float __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
  Lanes sums[TILE_ROWS][2] = {};
  const float* lines[TILE_ROWS];
  for (Index i = 0; i < TILE_ROWS; ++i) lines[i] = a[std::min(i, rows - 1)];
#pragma GCC unroll 4
  for (Index k = 0; k < depth; ++k) {
    const Loose* strip = reinterpret_cast<const Loose*>(panel[k].at);
    const Lanes left = strip[0], right = strip[1];
#pragma GCC unroll 6
    for (Index i = 0; i < TILE_ROWS; ++i) {
      sums[i][0] += lines[i][k * hop] * left;
      sums[i][1] += lines[i][k * hop] * right;
    }
  }
#pragma GCC unroll 6
  for (Index i = 0; i < TILE_ROWS; ++i) {
    if (i >= rows) continue;
    if (columns == TILE_COLUMNS) {
      Loose* target = reinterpret_cast<Loose*>(out[i]);
      target[0] = accumulate ? target[0] + sums[i][0] : sums[i][0];
      target[1] = accumulate ? target[1] + sums[i][1] : sums[i][1];
      continue;
    }
    Strip edge;
    reinterpret_cast<Loose*>(edge.at)[0] = sums[i][0];
    reinterpret_cast<Loose*>(edge.at)[1] = sums[i][1];
    for (Index j = 0; j < columns; ++j) out[i][j] = accumulate ? out[i][j] + edge.at[j] : edge.at[j];
  }
}

// out [rows, b.columns] = a [rows, b.depth] b
inline void multiply(Matrix out, Matrix a, Packed& b, Index rows) {
  for (Index column = 0; column < b.columns; column += TILE_COLUMNS)
    for (Index row = 0; row < rows; row += TILE_ROWS)
      tile<1>(out.from(row, column), a.from(row), b.panel(column), std::min(TILE_ROWS, rows - row),
              std::min(TILE_COLUMNS, b.columns - column), b.depth, false);
}

// out [rows, columns] = transpose(a [depth, rows]) b [depth, columns]
inline void multiply_transposed(Matrix out, Matrix a, Matrix b, Index rows, Index columns, Index depth) {
  constexpr Index block = 128;
  static thread_local Packed packed_b;
  for (Index first = 0; first < depth; first += block) {
    const Index count = std::min(block, depth - first);
    packed_b.pack(b.from(first), count, columns);
    for (Index row = 0; row < rows; row += TILE_ROWS) {
      const Index height = std::min(TILE_ROWS, rows - row);
      float lines[block][TILE_ROWS];
      for (Index k = 0; k < count; ++k) {
        if (height == TILE_ROWS) std::memcpy(lines[k], a[first + k] + row, sizeof lines[k]);
        else std::copy_n(a[first + k] + row, height, lines[k]);
      }
      for (Index column = 0; column < columns; column += TILE_COLUMNS)
        tile<TILE_ROWS>(out.from(row, column), {lines[0], 1}, packed_b.panel(column), height,
                        std::min(TILE_COLUMNS, columns - column), count, first > 0);
    }
  }
}
