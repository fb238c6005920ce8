// A whole MLP, or a whole Euler integration of one, forward and backward.
//
// A thread carries a group of the batch's rows through every layer, so the threads meet once per call, not
// once per operation, and activations stay in one core's cache. No result depends on the number of threads.
// models/mlp.py and flows/flow.py define the arithmetic; tests/models/test_kernels.py holds this file to them.

#include <omp.h>

#include <atomic>
#include <thread>
#include <vector>

#include "pointwise.h"
#include "product.h"

// Mirrored by _Problem in ops.py. All matrices that come from there are row-major float32.
struct Problem {
  Index members, rows, features, layers, normed;
  Index steps;         // Euler steps, or 0 for a single pass.
  Index to_end;        // Whether the network gives the path's end, in place of a velocity.
  Index bf16;          // Whether products between hidden layers may round their factors to it.
  Index keep;          // Whether the tape will be played backward.
  const Index* width;  // layers + 1 entries: the inputs beside the features (with time, in a flow), ..., the outputs.
  double radius;       // Of the reflecting ball; 0 for none.

  Index panels() const { return panels_for(rows); }
  Index passes() const { return std::max<Index>(steps, 1); }
  Index inputs() const { return width[0] - (steps > 0); }
  Index outputs() const { return width[layers]; }
  bool is_paired(Index l) const {
    return HAS_PAIRS && bf16 && l > 0 && l + 1 < layers && width[l] % (2 * LANES) == 0 &&
           width[l + 1] % (2 * LANES) == 0;
  }
  bool is_wide_flow(Index l) const { return steps > 1 && rows >= 64 && std::min(width[l], width[l + 1]) >= 256; }
  // A flow reads a wide weight often enough to repay a copy of it.
  bool is_in_strips(Index l) const { return l > 0 && is_wide_flow(l) && !is_paired(l); }
  Step step(Index number) const {
    const float parts = to_end ? steps - number : steps;
    return {parts, to_end ? 1 - 1 / parts : 1, radius > 0 ? static_cast<float>(radius * radius) : INFINITY};
  }
};

namespace {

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

// Cuts pieces from a buffer. With no buffer it only counts.
struct Carver {
  Lanes* buffer;
  Index used = 0;
  Panels cut(Index panels, Index units) {
    const Panels piece{buffer ? buffer + used : nullptr, stride_for(units)};
    used += panels * piece.stride;
    return piece;
  }
  Matrix cut_matrix(Index rows, Index columns) {
    const Index stride = panels_for(columns) + 1;
    return {reinterpret_cast<float*>(cut(1, rows * stride).data), stride * LANES};
  }
};

// A layer's weights as one pass reads them. Going forward they are read AlongRows, and going back AlongColumns.
template <class Along>
struct Reading {
  static constexpr bool forward = std::is_same_v<Along, AlongRows>;
  bool paired, in_strips;
  Index units, depth, copied_rows = 0;
  Matrix copy{};

  Reading(const Problem& p, Index l, Carver& memory)
      : paired(p.is_paired(l)),
        in_strips(p.is_in_strips(l)),
        units(p.width[forward ? l + 1 : l]),
        depth(p.width[forward ? l : l + 1]) {
    if (in_strips) copy = memory.cut_matrix(copied_rows = strips_for(units), depth * TILE_UNITS);
    if (paired) copy = memory.cut_matrix(copied_rows = forward ? units : depth / 2, forward ? depth / 2 : units);
  }
  void copy_row(Matrix weight, Index row) const {
    if (in_strips) return copy_strip(copy[row], Along{weight}, row, units, depth);
    if constexpr (HAS_PAIRS)
      forward ? pair_along_row(copy[row], weight[row], depth) : pair_two_rows(copy[row], weight, row, units);
  }
  void apply(const Problem& p, const Product& product, Matrix weight) const {
    if constexpr (HAS_PAIRS)
      if (paired) return multiply_pairs(product, Along{copy});
    if (in_strips) multiply(product, AlongStrips{copy});
    else if constexpr (forward) multiply_rows(product, weight, p.rows);
    else multiply(product, Along{weight});
  }
};

// What the forward pass leaves for the backward one. Pass s of panel i is at s * panels + i.
struct Tape {
  Panels features, context;  // `context` is the features' share of the first layer.
  Panels point, reflections;
  Panels output;  // In a flow, the proposed point.
  std::vector<Panels> input, slope, standardized, inverse_deviation;
  std::vector<Reading<AlongRows>> reading;
  Tape(const Problem& p, Carver& memory) {
    const Index pages = p.panels() * (p.keep ? p.passes() : 1), kept = p.keep ? pages : 0;
    features = memory.cut(p.panels(), p.features), context = memory.cut(p.panels(), p.width[1]);
    point = memory.cut(p.panels(), p.inputs()), reflections = memory.cut(p.panels(), 1);
    output = memory.cut(pages, p.outputs());
    for (Index l = 0; l < p.layers; ++l) {
      const bool reused = !p.keep && l > 2 && p.width[l] <= p.width[l - 2];  // That one is still in the cache.
      input.push_back(reused ? input[l - 2] : memory.cut(pages, p.width[l]));
      reading.emplace_back(p, l, memory);
    }
    for (Index l = 1; l < p.layers; ++l) {
      slope.push_back(memory.cut(kept, p.width[l]));
      standardized.push_back(p.keep && p.normed ? memory.cut(pages, p.width[l]) : input[l]);
      inverse_deviation.push_back(memory.cut(pages, 1));
    }
  }
};

// Gradients at each layer's output and at each norm's output, laid out like the tape.
struct Errors {
  Panels features, context, point;
  std::vector<Panels> layer, norm;
  std::vector<Reading<AlongColumns>> reading;
  Errors(const Problem& p, Carver& memory) {
    const Index pages = p.panels() * p.passes();
    features = memory.cut(p.panels(), p.features), point = memory.cut(p.panels(), p.inputs());
    for (Index l = 0; l < p.layers; ++l) {
      layer.push_back(memory.cut(pages, p.width[l + 1]));
      norm.push_back(p.normed && l + 1 < p.layers ? memory.cut(pages, p.width[l + 1]) : layer.back());
      reading.emplace_back(p, l, memory);
    }
    context = p.steps ? memory.cut(p.panels(), p.width[1]) : layer[0];
  }
};

template <class Part>
std::vector<Part> for_each_member(const Problem& p, Carver& memory) {
  std::vector<Part> parts;
  for (Index member = 0; member < p.members; ++member) parts.emplace_back(p, memory);
  return parts;
}

// Consecutive panels of the batch.
struct Group {
  Index first, panels, first_row, rows;
};

// Consecutive passes, counted in the order in which they are made.
struct Leg {
  Index first, end;
};
using Progress = std::vector<std::atomic<Index>>;  // The passes that each group has behind it.

// The functions named share_* are called by every thread of a team.
template <class Work>
void share_groups(const Problem& p, Progress& progress, Work work) {
  const Index threads = omp_get_num_threads();
  const Index size = std::clamp<Index>(p.members * p.panels() / threads, 1, 64 / LANES);
  const Index groups = (p.panels() + size - 1) / size, jobs = p.members * groups;
  const auto carry = [&](Index job, Leg leg) {
    const Index first = job % groups * size, rows = std::min(size * LANES, p.rows - first * LANES);
    work(job / groups, Group{first, panels_for(rows), first * LANES, rows}, leg);
  };
  if (p.layers > 1 && p.is_wide_flow(1) && 1 < threads && threads < jobs) {
    // Cores are seldom equally quick, so each takes the next step that is due, of any group.
#pragma omp for schedule(monotonic : dynamic)
    for (Index turn = 0; turn < p.steps * jobs; ++turn) {
      const Index job = turn % jobs, step = turn / jobs;
      while (progress[job] < step) std::this_thread::yield();
      carry(job, {step, step + 1});
      ++progress[job];
    }
  } else {
#pragma omp for schedule(static)
    for (Index job = 0; job < jobs; ++job) carry(job, {0, p.passes()});
  }
}

template <class Part>
void share_copying(const Problem& p, float* const* parameters, const std::vector<Part>& parts) {
  bool copied = false;
  for (Index member = 0; member < p.members; ++member)
    for (Index l = 0; l < p.layers; ++l) {
      const auto& reading = parts[member].reading[l];
      if (!reading.copied_rows) continue;
      copied = true;
#pragma omp for schedule(static) nowait
      for (Index row = 0; row < reading.copied_rows; ++row)
        reading.copy_row(Weights{p, parameters, member}.weight(l), row);
    }
  if (copied) {
#pragma omp barrier
  }
}

// From tape.input[0] to tape.output, for a group that lies at panel `at` of the tape.
void pass_forward(const Problem& p, Weights w, Tape& tape, Group group, Index at) {
  for (Index l = 0; l < p.layers; ++l) {
    const Index n = p.width[l + 1];
    const bool last = l + 1 == p.layers;
    const Panels out = last ? tape.output : tape.input[l + 1], base = l ? Panels{} : tape.context.from(group.first);
    tape.reading[l].apply(p, {out.from(at), tape.input[l].from(at), group.panels, n, p.width[l], base},
                          w.input_weight(l));
    for (Index i = at; i < at + group.panels; ++i) {
      if (last) {
        for (Index j = 0; j < n; ++j) out[i][j] += w.bias(l)[j];
        continue;
      }
      p.keep ? gelu<true>(out[i], w.bias(l), tape.slope[l][i], n) : gelu<false>(out[i], w.bias(l), nullptr, n);
      if (p.normed)
        *tape.inverse_deviation[l][i] =
            norm_forward(out[i], tape.standardized[l][i], w.norm_weight(l), w.norm_bias(l), n);
    }
  }
}

// From the last of errors.layer to the first. The group lies at panel `at` of those, and `on_tape` of the tape.
void pass_backward(const Problem& p, Weights w, const Tape& tape, Errors& errors, Index panels, Index at,
                   Index on_tape) {
  for (Index l = p.layers - 2; l >= 0; --l) {
    const Index n = p.width[l + 1];
    const Panels out = errors.norm[l].from(at), in = errors.layer[l + 1].from(at);
    errors.reading[l + 1].apply(p, {out, in, panels, n, p.width[l + 2]}, w.weight(l + 1));
    for (Index i = 0; i < panels; ++i) {
      Lanes* error = errors.layer[l][at + i];
      if (p.normed)
        norm_backward(error, errors.norm[l][at + i], tape.standardized[l][on_tape + i],
                      *tape.inverse_deviation[l][on_tape + i], w.norm_weight(l), n);
      const Lanes* slope = tape.slope[l][on_tape + i];
      for (Index j = 0; j < n; ++j) error[j] *= slope[j];
    }
  }
}

// From tape.features and tape.point to tape.point in a flow, else to tape.output.
void group_forward(const Problem& p, Weights w, Tape& tape, Group group, Leg leg) {
  const Index n = p.inputs(), first = group.first;
  if (leg.first == 0) {
    multiply_rows({tape.context.from(first), tape.features.from(first), group.panels, p.width[1], p.features},
                  w.weight(0), p.rows);
    std::fill_n(tape.reflections[first], group.panels, Lanes{});
  }
  for (Index step = leg.first; step < leg.end; ++step) {
    const Index at = first + (p.keep ? step * p.panels() : 0);
    for (Index i = 0; i < group.panels; ++i) {
      std::copy_n(tape.point[first + i], n, tape.input[0][at + i]);
      if (p.steps) tape.input[0][at + i][n] = same(static_cast<double>(step) / p.steps);
    }
    pass_forward(p, w, tape, group, at);
    for (Index i = 0; p.steps && i < group.panels; ++i)
      *tape.reflections[first + i] += p.step(step).forward(tape.point[first + i], tape.output[at + i], n);
  }
}

// From errors.point in a flow, else from the last of errors.layer, to errors.point and errors.context.
// Unless the weights will need them, each step's errors take the place of the last one's.
void group_backward(const Problem& p, Weights w, const Tape& tape, Errors& errors, Group group, Leg leg, bool keep,
                    bool to_inputs) {
  const Index n = p.inputs(), first = group.first;
  const Panels point = errors.point.from(first);
  for (Index step = p.passes() - 1 - leg.first; step >= p.passes() - leg.end; --step) {
    const Index on_tape = first + step * p.panels(), at = keep ? on_tape : first;
    for (Index i = 0; p.steps && i < group.panels; ++i)
      p.step(step).backward(tape.input[0][on_tape + i], tape.output[on_tape + i], point[i], errors.layer.back()[at + i],
                            n);
    pass_backward(p, w, tape, errors, group.panels, at, on_tape);
    if (step || to_inputs)
      multiply({point, errors.layer[0].from(at), group.panels, n, p.width[1], p.steps ? point : Panels{}},
               AlongColumns{w.input_weight(0)});
    for (Index i = 0; p.steps && i < group.panels; ++i) {
      Lanes *sum = errors.context[first + i], *error = errors.layer[0][at + i];
      for (Index j = 0; j < p.width[1]; ++j) sum[j] = step + 1 == p.steps ? error[j] : sum[j] + error[j];
    }
  }
}

// A weight's gradient is one product over all rows of all steps. It is shared out by columns, as threads come free.
void share_weight_gradient(Matrix out, Panels errors, Panels inputs, Index panels, Index units, Index columns,
                           bool paired) {
  const Index width = columns < 512 ? 64 : paired ? 256 : 128;  // Each share pairs all the errors anew.
  const auto product = paired ? multiply_over_rows<HAS_PAIRS> : multiply_over_rows<false>;
#pragma omp for schedule(dynamic) nowait
  for (Index j = 0; j < columns; j += width)
    product(out.from(0, j), errors, inputs.from(0, j), panels, units, std::min(width, columns - j));
}

void share_gradients(const Problem& p, Weights out, const Tape& tape, const Errors& errors) {
  const Index pages = p.panels() * p.passes();
  for (Index l = p.layers - 1; l >= 0; --l) {
    const Index n = p.width[l + 1];
    share_weight_gradient(out.input_weight(l), errors.layer[l], tape.input[l], pages, n, p.width[l], p.is_paired(l));
#pragma omp single nowait
    {
      sum_rows(out.bias(l), l ? errors.layer[l] : errors.context, {}, l ? pages : p.panels(), n);
      if (p.normed && l + 1 < p.layers) {
        sum_rows(out.norm_bias(l), errors.norm[l], {}, pages, n);
        sum_rows(out.norm_weight(l), errors.norm[l], tape.standardized[l], pages, n);
      }
    }
  }
  share_weight_gradient(out.weight(0), errors.context, tape.features, p.panels(), p.width[1], p.features, false);
}

}  // namespace

extern "C" {

// With AMX, torch's own bf16 products are quicker than these.
bool takes_bf16() {
#if defined(__AMX_BF16__)
  return false;
#else
  return HAS_PAIRS;
#endif
}

// How many floats `forward` needs for its tape, or `backward` for its scratch. Both must start on a cache line.
Index buffer_size(const Problem* problem, bool for_backward) {
  Carver memory{nullptr};
  for_backward ? (void)for_each_member<Errors>(*problem, memory) : (void)for_each_member<Tape>(*problem, memory);
  return memory.used * LANES;
}

// inputs [rows, n] -> outputs [members, rows, m] and, for each row, how many steps were reflected.
void forward(Index threads, const Problem* problem, float* const* parameters, float* features, float* inputs,
             float* outputs, float* reflections, Lanes* tape_buffer) {
  const Problem& p = *problem;
  const Index n = p.inputs(), m = p.outputs();
  Carver memory{tape_buffer};
  auto tapes = for_each_member<Tape>(p, memory);
  Progress progress(p.members * p.panels());
#pragma omp parallel num_threads(threads) if (p.members * p.panels() > 1)
  {
    share_copying(p, parameters, tapes);
    share_groups(p, progress, [&](Index member, Group group, Leg leg) {
      Tape& tape = tapes[member];
      const Index row = group.first_row, out = member * p.rows + row;
      if (leg.first == 0) {
        read_rows(tape.features.from(group.first), Matrix{features, p.features}.from(row), group.rows, p.features);
        read_rows(tape.point.from(group.first), Matrix{inputs, n}.from(row), group.rows, n);
      }
      group_forward(p, {p, parameters, member}, tape, group, leg);
      if (leg.end < p.passes()) return;
      write_rows(Matrix{outputs, m}.from(out), (p.steps ? tape.point : tape.output).from(group.first), group.rows, m);
      write_rows({reflections + out, 1}, tape.reflections.from(group.first), group.rows, 1);
    });
  }
}

// Where they are not null, the gradients at the inputs [members, rows, n], the features and the parameters.
void backward(Index threads, const Problem* problem, float* const* parameters, Lanes* tape_buffer, Lanes* scratch,
              float* output_errors, float* input_errors, float* feature_errors, float* const* gradients) {
  const Problem& p = *problem;
  const Index n = p.inputs(), m = p.outputs();
  Carver tape_memory{tape_buffer}, error_memory{scratch};
  const auto tapes = for_each_member<Tape>(p, tape_memory);
  auto all_errors = for_each_member<Errors>(p, error_memory);
  Progress progress(p.members * p.panels());
#pragma omp parallel num_threads(threads)
  {
    share_copying(p, parameters, all_errors);
    share_groups(p, progress, [&](Index member, Group group, Leg leg) {
      const Weights w{p, parameters, member};
      Errors& errors = all_errors[member];
      const Index row = member * p.rows + group.first_row, first = group.first;
      const Panels given = p.steps ? errors.point : errors.layer.back();
      if (leg.first == 0) read_rows(given.from(first), Matrix{output_errors, m}.from(row), group.rows, m);
      group_backward(p, w, tapes[member], errors, group, leg, gradients, input_errors);
      if (leg.end < p.passes()) return;
      if (input_errors) write_rows(Matrix{input_errors, n}.from(row), errors.point.from(first), group.rows, n);
      if (!feature_errors) return;
      multiply({errors.features.from(first), errors.context.from(first), group.panels, p.features, p.width[1]},
               AlongColumns{w.weight(0)});
      write_rows(Matrix{feature_errors, p.features}.from(row), errors.features.from(first), group.rows, p.features);
    });
    for (Index member = 0; gradients && member < p.members; ++member)
      share_gradients(p, {p, gradients, member}, tapes[member], all_errors[member]);
  }
}

}  // extern "C"
