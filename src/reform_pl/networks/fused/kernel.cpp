// A whole MLP, or a whole Euler integration of one, forward and backward.
//
// Each thread carries its own rows of the batch through every layer and step, so the threads meet once per call, not
// once per operation, and activations stay in one core's cache.
// networks/mlp.py and flows/euler.py define the arithmetic; tests/networks/test_fused.py holds this file to them.

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <vector>

#include "product.h"

// Mirrored by _Problem in ops.py. All matrices are row-major float32.
struct Problem {
  Index threads, members, rows, features, layers, normed;
  Index steps;         // Euler steps, or 0 for a single pass.
  Index to_end;        // Whether the network gives the path's end, in place of a velocity.
  Index keep;          // Whether the tape will be played backward.
  const Index* width;  // layers + 1 entries: the inputs beside the features (with time, in a flow), ..., the outputs.
  double radius;       // Of the reflecting ball; 0 for none.
};

namespace {

float dot(const float* a, const float* b, Index n) {
  float sum = 0;
#pragma omp simd reduction(+ : sum)
  for (Index i = 0; i < n; ++i) sum += a[i] * b[i];
  return sum;
}

float mean(const float* a, Index n) {
  float sum = 0;
#pragma omp simd reduction(+ : sum)
  for (Index i = 0; i < n; ++i) sum += a[i];
  return sum / n;
}

void add_to(float* __restrict sum, const float* a, Index n) {
  for (Index i = 0; i < n; ++i) sum[i] += a[i];
}

// To float32 precision for |x| <= 80, in a form that vectorises: 2^x = 2^n 2^r with n whole and |r| <= 1 / 2.
inline float power_of_two(float x) {
  constexpr float rounder = 12582912.f + 127;  // Adding it leaves n, biased like an exponent, in the lowest bits.
  const float shifted = x + rounder, r = x - (shifted - rounder), r2 = r * r;
  uint32_t bits;
  std::memcpy(&bits, &shifted, sizeof bits);
  bits <<= 23;
  float whole;
  std::memcpy(&whole, &bits, sizeof whole);
  const float high = (9.61812911e-3f + r * 1.33335581e-3f) + r2 * 1.54035304e-4f;
  return whole * ((1 + r * 0.693147181f) + r2 * ((0.240226507f + r * 5.55041087e-2f) + r2 * high));
}

// value = GELU(value + offset), with its derivative if wanted. Three short loops run twice as fast as one long one.
template <bool with_slope>
void gelu(float* __restrict value, const float* offset, float* __restrict slope, Index count) {
  constexpr float linear = 1.59576912f, cubic = 0.044715f * linear, log2e = 1.44269504f;
  constexpr Index block = 512;
  alignas(64) float work[block];
  for (Index first = 0; first < count; first += block) {
    const Index n = std::min(block, count - first);
    for (Index i = 0; i < n; ++i) {
      const float x = value[first + i] += offset[first + i];
      work[i] = std::min(std::max(x * (-log2e * linear - log2e * cubic * x * x), -80.f), 80.f);
    }
    for (Index i = 0; i < n; ++i) work[i] = 1 + power_of_two(work[i]);
    for (Index i = 0; i < n; ++i) {
      const float x = value[first + i], gate = 1 / work[i];
      value[first + i] = x * gate;
      if (with_slope) slope[first + i] = gate + x * gate * (1 - gate) * (linear + 3 * cubic * x * x);
    }
  }
}

// One member's parameters, or their gradients. The list is each layer's weight and bias, then each norm's.
struct Weights {
  const Problem& p;
  float* const* list;
  Index member;
  Matrix weight(Index l) const {
    const Index inputs = p.width[l] + (l == 0 ? p.features : 0);
    return {list[2 * l] + member * p.width[l + 1] * inputs, inputs};
  }
  Matrix input_weight(Index l) const { return weight(l).from(0, l == 0 ? p.features : 0); }
  float* bias(Index l) const { return list[2 * l + 1] + member * p.width[l + 1]; }
  float* norm_weight(Index l) const { return list[2 * (p.layers + l)] + member * p.width[l + 1]; }
  float* norm_bias(Index l) const { return list[2 * (p.layers + l) + 1] + member * p.width[l + 1]; }
};

// This thread's packed copies of each layer's weights, and last of the first layer's share for the features.
std::vector<Packed>& packed_weights(const Problem& p) {
  static thread_local std::vector<Packed> packed;
  if (packed.size() <= static_cast<size_t>(p.layers)) packed.resize(p.layers + 1);
  return packed;
}

Index passes(const Problem& p) { return std::max<Index>(p.steps, 1); }

// Cuts matrices from a buffer, each on a cache line. With no buffer it only counts.
struct Carver {
  float* buffer;
  Index used = 0;
  Matrix cut(Index rows, Index columns) {
    const Matrix matrix{buffer ? buffer + used : nullptr, columns};
    used += (rows * columns + 15) / 16 * 16;
    return matrix;
  }
};

// What the forward pass leaves for the backward one. Pass s of row i is at row s * rows + i.
struct Tape {
  Matrix context, output;  // The features' share of the first layer; the output, or in a flow the proposed point.
  std::vector<Matrix> input, slope, standardized, inverse_deviation;
  Tape(const Problem& p, Carver& memory) {
    const Index rows = p.rows * (p.keep ? passes(p) : 1);
    context = memory.cut(p.rows, p.width[1]);
    output = memory.cut(rows, p.width[p.layers]);
    for (Index l = 0; l < p.layers; ++l) input.push_back(memory.cut(rows, p.width[l]));
    for (Index l = 1; l < p.layers; ++l) {
      slope.push_back(memory.cut(p.keep ? rows : 0, p.width[l]));
      standardized.push_back(memory.cut(p.normed ? rows : 0, p.width[l]));
      inverse_deviation.push_back(memory.cut(p.normed ? rows : 0, 1));
    }
  }
};

// Gradients at the context, at each layer's output and at each norm's output, laid out like the tape.
struct Errors {
  Matrix context, input;
  std::vector<Matrix> layer, norm;
  Errors(const Problem& p, Carver& memory) {
    context = memory.cut(p.rows, p.width[1]);
    input = memory.cut(p.rows, p.width[0]);
    for (Index l = 1; l <= p.layers; ++l) {
      layer.push_back(memory.cut(p.rows * passes(p), p.width[l]));
      norm.push_back(p.normed && l < p.layers ? memory.cut(p.rows * passes(p), p.width[l]) : layer.back());
    }
  }
};

template <class Part>
std::vector<Part> for_each_member(const Problem& p, Carver& memory) {
  std::vector<Part> parts;
  for (Index member = 0; member < p.members; ++member) parts.emplace_back(p, memory);
  return parts;
}

struct Range {
  Index first, count;
};

// Shares out members, and pieces of each, among the threads: work(member, piece, pieces).
template <class Work>
void share_out(const Problem& p, Work work) {
  const Index pieces = (p.threads + p.members - 1) / p.members;
#pragma omp parallel for num_threads(p.threads) schedule(static)
  for (Index job = 0; job < p.members * pieces; ++job) work(job / pieces, job % pieces, pieces);
}

Range piece_of(Index total, Index piece, Index pieces) {
  return {total * piece / pieces, total * (piece + 1) / pieces - total * piece / pieces};
}

// From tape.input[0] to tape.output, for the batch's rows `batch`, which lie at row `at` of the tape.
void pass_forward(const Problem& p, Weights w, std::vector<Packed>& packed, Tape& tape, Range batch, Index at) {
  for (Index l = 0; l < p.layers; ++l) {
    const Index n = p.width[l + 1];
    const bool last = l + 1 == p.layers;
    const Matrix out = last ? tape.output : tape.input[l + 1];
    multiply(out.from(at), tape.input[l].from(at), packed[l], batch.count);
    for (Index i = 0; i < batch.count; ++i) {
      float* value = out[at + i];
      const float* offset = l == 0 ? tape.context[batch.first + i] : w.bias(l);
      if (last) {
        add_to(value, offset, n);
        continue;
      }
      p.keep ? gelu<true>(value, offset, tape.slope[l][at + i], n) : gelu<false>(value, offset, nullptr, n);
      if (!p.normed) continue;
      float* standard = tape.standardized[l][at + i];
      const float centre = mean(value, n), *gain = w.norm_weight(l), *shift = w.norm_bias(l);
      for (Index j = 0; j < n; ++j) standard[j] = value[j] - centre;
      const float scale = *tape.inverse_deviation[l][at + i] = 1 / std::sqrt(dot(standard, standard, n) / n + 1e-6f);
      for (Index j = 0; j < n; ++j) value[j] = (standard[j] *= scale) * gain[j] + shift[j];
    }
  }
}

// From the last of errors.layer to the first.
void pass_backward(const Problem& p, Weights w, std::vector<Packed>& packed, const Tape& tape, Errors& errors,
                   Index count, Index at) {
  for (Index l = p.layers - 2; l >= 0; --l) {
    const Index n = p.width[l + 1];
    multiply(errors.norm[l].from(at), errors.layer[l + 1].from(at), packed[l + 1], count);
    for (Index row = at; row < at + count; ++row) {
      float* error = errors.layer[l][row];
      if (p.normed) {
        const float *above = errors.norm[l][row], *gain = w.norm_weight(l), *standard = tape.standardized[l][row];
        for (Index j = 0; j < n; ++j) error[j] = above[j] * gain[j];
        const float centre = mean(error, n), along = dot(error, standard, n) / n;
        const float scale = *tape.inverse_deviation[l][row];
        for (Index j = 0; j < n; ++j) error[j] = scale * (error[j] - centre - standard[j] * along);
      }
      const float* slope = tape.slope[l][row];
      for (Index j = 0; j < n; ++j) error[j] *= slope[j];
    }
  }
}

bool is_outside(const Problem& p, float squared_length) {
  return p.radius > 0 && squared_length > static_cast<float>(p.radius * p.radius);
}

// A step proposes `kept` * point + the network's output / `parts`.
struct Step {
  float parts, kept;
  Step(const Problem& p, Index step) : parts(p.to_end ? p.steps - step : p.steps), kept(p.to_end ? 1 - 1 / parts : 1) {}
};

// One Euler step of `point`. `output` becomes the proposed point. Returns whether the step was reflected.
bool step_forward(const Problem& p, Step step, float* point, float* output, Index n) {
  float* proposed = output;
  for (Index j = 0; j < n; ++j) proposed[j] = step.kept * point[j] + output[j] / step.parts;
  const float squared_length = dot(proposed, proposed, n);
  const bool outside = is_outside(p, squared_length);
  const float scale = outside ? dot(point, proposed, n) / squared_length : 1;
  for (Index j = 0; j < n; ++j) point[j] = scale * proposed[j];
  return outside;
}

// `error` goes from the step's end to its start, leaving out the path through the network: that is `output_error`.
void step_backward(const Problem& p, Step step, const float* point, const float* proposed, float* error,
                   float* output_error, Index n) {
  const float squared_length = dot(proposed, proposed, n);
  if (!is_outside(p, squared_length)) {
    for (Index j = 0; j < n; ++j) output_error[j] = error[j] / step.parts, error[j] *= step.kept;
    return;
  }
  const float a = dot(point, proposed, n) / squared_length, b = dot(error, proposed, n) / squared_length;
  for (Index j = 0; j < n; ++j) {
    const float at_proposed = b * point[j] + a * error[j] - 2 * a * b * proposed[j];
    output_error[j] = at_proposed / step.parts;
    error[j] = step.kept * at_proposed + b * proposed[j];
  }
}

void sum_rows(float* sum, Matrix matrix, Index rows, Range columns) {
  std::fill_n(sum + columns.first, columns.count, 0.f);
  for (Index row = 0; row < rows; ++row) add_to(sum + columns.first, matrix[row] + columns.first, columns.count);
}

// The gradients of the output units `units` of layer l: one product over all rows of all steps.
void layer_gradients(const Problem& p, Weights out, const Tape& tape, const Errors& errors, Matrix features, Index l,
                     Range units) {
  const Index rows = p.rows * passes(p), first = units.first;
  multiply_transposed(out.input_weight(l).from(first), errors.layer[l].from(0, first), tape.input[l], units.count,
                      p.width[l], rows);
  if (l == 0)
    multiply_transposed(out.weight(0).from(first), errors.context.from(0, first), features, units.count, p.features,
                        p.rows);
  sum_rows(out.bias(l), l == 0 ? errors.context : errors.layer[l], l == 0 ? p.rows : rows, units);
  if (!p.normed || l + 1 == p.layers) return;
  sum_rows(out.norm_bias(l), errors.norm[l], rows, units);
  float* __restrict gain = out.norm_weight(l) + first;
  std::fill_n(gain, units.count, 0.f);
  for (Index row = 0; row < rows; ++row) {
    const float *error = errors.norm[l][row] + first, *standard = tape.standardized[l][row] + first;
    for (Index j = 0; j < units.count; ++j) gain[j] += error[j] * standard[j];
  }
}

}  // namespace

extern "C" {

// How many floats `forward` needs for its tape, or `backward` for its scratch.
Index buffer_size(const Problem* problem, bool for_backward) {
  Carver memory{nullptr};
  for_backward ? (void)for_each_member<Errors>(*problem, memory) : (void)for_each_member<Tape>(*problem, memory);
  return memory.used;
}

// inputs [rows, n] -> outputs [members, rows, m] and, for each row, how many steps were reflected.
void forward(const Problem* problem, float* const* parameters, float* features, float* inputs, float* outputs,
             float* reflections, float* tape_buffer) {
  const Problem& p = *problem;
  const Index n = p.width[0] - (p.steps > 0), m = p.width[p.layers];
  Carver memory{tape_buffer};
  auto tapes = for_each_member<Tape>(p, memory);
  share_out(p, [&](Index member, Index piece, Index pieces) {
    const Weights w{p, parameters, member};
    const Range batch = piece_of(p.rows, piece, pieces);
    const Index end = batch.first + batch.count;
    const Matrix given{inputs, n}, result{outputs + member * p.rows * m, m};
    float* reflected = reflections + member * p.rows;
    Tape& tape = tapes[member];
    auto& packed = packed_weights(p);
    for (Index l = 0; l < p.layers; ++l) packed[l].pack_transposed(w.input_weight(l), p.width[l], p.width[l + 1]);
    packed[p.layers].pack_transposed(w.weight(0), p.features, p.width[1]);
    multiply(tape.context.from(batch.first), {features + batch.first * p.features, p.features}, packed[p.layers],
             batch.count);
    for (Index row = batch.first; row < end; ++row) {
      add_to(tape.context[row], w.bias(0), p.width[1]);
      reflected[row] = 0;
      if (p.steps) std::copy_n(given[row], n, result[row]);
    }
    for (Index step = 0; step < passes(p); ++step) {
      const Index page = p.keep ? step * p.rows : 0;
      for (Index row = batch.first; row < end; ++row) {
        std::copy_n(p.steps ? result[row] : given[row], n, tape.input[0][page + row]);
        if (p.steps) tape.input[0][page + row][n] = static_cast<double>(step) / p.steps;
      }
      pass_forward(p, w, packed, tape, batch, page + batch.first);
      for (Index row = batch.first; row < end; ++row) {
        if (p.steps) reflected[row] += step_forward(p, {p, step}, result[row], tape.output[page + row], m);
        else std::copy_n(tape.output[row], m, result[row]);
      }
    }
  });
}

// The gradients at the inputs [members, rows, n] and, where not null, at the features and the parameters.
void backward(const Problem* problem, float* const* parameters, float* features, float* tape_buffer, float* scratch,
              float* output_errors, float* input_errors, float* feature_errors, float* const* gradients) {
  const Problem& p = *problem;
  const Index n = p.width[0] - (p.steps > 0), m = p.width[p.layers];
  Carver tape_memory{tape_buffer}, error_memory{scratch};
  const auto tapes = for_each_member<Tape>(p, tape_memory);
  auto all_errors = for_each_member<Errors>(p, error_memory);
  share_out(p, [&](Index member, Index piece, Index pieces) {
    const Weights w{p, parameters, member};
    const Range batch = piece_of(p.rows, piece, pieces);
    const Index end = batch.first + batch.count;
    const Matrix given{output_errors + member * p.rows * m, m}, result{input_errors + member * p.rows * n, n};
    const Tape& tape = tapes[member];
    Errors& errors = all_errors[member];
    auto& packed = packed_weights(p);
    for (Index l = 0; l < p.layers; ++l) packed[l].pack(w.input_weight(l), p.width[l + 1], p.width[l]);
    for (Index row = batch.first; row < end; ++row) {
      std::fill_n(errors.context[row], p.width[1], 0.f);
      if (p.steps) std::copy_n(given[row], m, result[row]);
      else std::fill_n(result[row], n, 0.f);
    }
    for (Index page = (passes(p) - 1) * p.rows; page >= 0; page -= p.rows) {
      for (Index row = batch.first; row < end; ++row) {
        float* at_output = errors.layer.back()[page + row];
        const float *point = tape.input[0][page + row], *proposed = tape.output[page + row];
        if (p.steps) step_backward(p, {p, page / p.rows}, point, proposed, result[row], at_output, m);
        else std::copy_n(given[row], m, at_output);
      }
      pass_backward(p, w, packed, tape, errors, batch.count, page + batch.first);
      multiply(errors.input.from(batch.first), errors.layer[0].from(page + batch.first), packed[0], batch.count);
      for (Index row = batch.first; row < end; ++row) {
        add_to(result[row], errors.input[row], n);
        add_to(errors.context[row], errors.layer[0][page + row], p.width[1]);
      }
    }
    if (!feature_errors) return;
    packed[p.layers].pack(w.weight(0), p.width[1], p.features);
    multiply(Matrix{feature_errors, p.features}.from(member * p.rows + batch.first), errors.context.from(batch.first),
             packed[p.layers], batch.count);
  });
  if (!gradients) return;
  share_out(p, [&](Index member, Index piece, Index pieces) {
    for (Index l = 0; l < p.layers; ++l)
      layer_gradients(p, {p, gradients, member}, tapes[member], all_errors[member], {features, p.features}, l,
                      piece_of(p.width[l + 1], piece, pieces));
  });
}

}  // extern "C"
