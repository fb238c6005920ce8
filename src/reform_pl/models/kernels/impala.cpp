// The convolutional stages of the image encoder, forward and backward.
//
// Each lane is another image, so a convolution is product.h's product with a row of pixels for its panels, and pooling
// is written as for one image. models/vision/impala.py defines the arithmetic.

#include "product.h"

// Mirrored by _Problem in impala.py.
struct Problem {
  Index threads, rows, height, width, stages;
  const Index* channels;  // stages + 1 entries, the first for the images.
};

namespace {

// [height][width][channels] of Lanes, inside a border one pixel wide that is zero.
struct Image {
  Lanes* data;
  Index height, width, channels;
  Index size() const { return (height + 2) * (width + 2) * channels; }
  Lanes* at(Index y, Index x = 0) const { return data + ((y + 1) * (width + 2) + x + 1) * channels; }
  Panels pixels_from(Index y, Index x = 0) const { return {at(y, x), channels}; }
  Image like(Lanes* place) const { return {place, height, width, channels}; }

  void clear_border() const {
    std::fill(data, at(0), Lanes{});
    for (Index y = 0; y < height; ++y) std::fill_n(at(y, width), 2 * channels, Lanes{});
    std::fill(at(height), data + size(), Lanes{});
  }
};

template <int use>
Image spare_image(Image shape) {
  const Image image = shape.like(spare<use>(1, shape.size()).data);
  image.clear_border();
  return image;
}

// A weight [outputs][3][3][inputs] and then a bias [outputs], or their gradients.
struct Convolution {
  float* data;
  Index inputs, outputs;
  Matrix taps(Index row) const { return {data + row * 3 * inputs, 9 * inputs}; }
  float* bias() const { return data + outputs * 9 * inputs; }

  void row_forward(Lanes* out, Image in, Index y) const {
    const Panels start{spare<0>(1, outputs).data, 0}, sums{out, outputs};
    for (Index j = 0; j < outputs; ++j) start.data[j] = same(bias()[j]);
    for (Index row = 0; row < 3; ++row)
      multiply({sums, in.pixels_from(y + row - 1, -1), in.width, outputs, 3 * inputs, row ? sums : start},
               AlongRows{taps(row)});
  }

  // The convolution that carries errors back: turned half round, with inputs for outputs.
  Convolution reversed() const {
    static thread_local std::vector<float> space;
    space.assign(inputs * (9 * outputs + 1), 0);
    for (Index o = 0; o < outputs; ++o)
      for (Index tap = 0; tap < 9; ++tap)
        for (Index i = 0; i < inputs; ++i) space[(i * 9 + 8 - tap) * outputs + o] = data[(o * 9 + tap) * inputs + i];
    return {space.data(), outputs, inputs};
  }

  // All rows are one run of pixels, in which the errors' border adds nothing.
  void set_to_gradient(Image errors, Image in) const {
    const Index pixels = errors.height * (errors.width + 2) - 2;
    for (Index row = 0; row < 3; ++row)
      multiply_over_rows<false>(taps(row), errors.pixels_from(0), in.pixels_from(row - 1, -1), pixels, outputs,
                                3 * inputs);
    sum_rows(bias(), errors.pixels_from(0), {}, pixels, outputs);
  }
};

// One stage's parameters, and what its forward pass leaves on the tape for the backward one.
struct Stage {
  Convolution entry, first, second;
  Image input, winners, pooled, hidden, output;  // `pooled` and `hidden` are after their ReLU.
};

struct Layout {
  std::vector<Stage> stages;
  Index parameters, tape;  // How many floats and Lanes they take.

  Layout(const Problem& p, float* const first_parameter, Lanes* const first_lanes) {
    parameters = tape = 0;
    const auto convolution = [&](Index inputs, Index outputs) {
      const Index start = std::exchange(parameters, parameters + outputs * (9 * inputs + 1));
      return Convolution{first_parameter ? first_parameter + start : nullptr, inputs, outputs};
    };
    const auto image = [&](Index level) {
      const Image shape{nullptr, p.height >> level, p.width >> level, p.channels[level]};
      const Index start = std::exchange(tape, tape + shape.size());
      return shape.like(first_lanes ? first_lanes + start : nullptr);
    };
    for (Index s = 0; s < p.stages; ++s) {
      const Index n = p.channels[s + 1];
      stages.push_back({convolution(p.channels[s], n), convolution(n, n), convolution(n, n),
                        s ? stages.back().output : image(0), image(s + 1), image(s + 1), image(s + 1), image(s + 1)});
    }
  }
};

// work(place in the window, its y, its x) for the 3 x 3 window of a pooled pixel, which the image's edge may cut short.
template <class Work>
void for_each_in_window(Image image, Index y, Index x, Work work) {
  for (Index i = 0; i < std::min<Index>(3, image.height - 2 * y); ++i)
    for (Index j = 0; j < std::min<Index>(3, image.width - 2 * x); ++j) work(same(3 * i + j), 2 * y + i, 2 * x + j);
}

Lanes relu(Lanes x) { return x < 0 ? Lanes{} : x; }

void stage_forward(const Stage& s) {
  const Index n = s.output.channels, row_size = s.output.width * n;
  for (const Image& image : {s.pooled, s.hidden, s.output}) image.clear_border();
  const Panels recent =
      spare<4>(3, s.input.width * n);  // The entry's last three rows, which is all that pooling needs.
  for (Index y = 0, made = 0; y < s.output.height; ++y) {
    for (; made < std::min(2 * y + 3, s.input.height); ++made) s.entry.row_forward(recent[made % 3], s.input, made);
    for (Index x = 0; x < s.output.width; ++x) {
      Lanes *best = s.output.at(y, x), *winner = s.winners.at(y, x);
      std::fill_n(best, n, same(-__builtin_inff()));
      for_each_in_window(s.input, y, x, [&](Lanes place, Index i, Index j) {
        const Lanes* value = recent[i % 3] + j * n;
        for (Index c = 0; c < n; ++c) {
          const Bits kept = value[c] <= best[c];
          winner[c] = kept ? winner[c] : place, best[c] = kept ? best[c] : value[c];
        }
      });
    }
    std::transform(s.output.at(y), s.output.at(y) + row_size, s.pooled.at(y), relu);
  }
  for (Index y = 0; y < s.output.height; ++y) {
    s.first.row_forward(s.hidden.at(y), s.pooled, y);
    std::transform(s.hidden.at(y), s.hidden.at(y) + row_size, s.hidden.at(y), relu);
  }
  for (Index y = 0; y < s.output.height; ++y) {
    s.second.row_forward(recent[0], s.hidden, y);
    for (Index i = 0; i < row_size; ++i) s.output.at(y)[i] += recent[0][i];
  }
}

// `errors` are at the stage's output, and are used up. Returns those at its input, if wanted, in their place.
Image stage_backward(const Stage& s, const Stage& gradients, Image errors, bool to_input) {
  const Index n = s.output.channels, row_size = s.output.width * n;
  const Image at_hidden = spare_image<5>(errors);
  gradients.second.set_to_gradient(errors, s.hidden);
  Convolution back = s.second.reversed();
  for (Index y = 0; y < errors.height; ++y) {
    back.row_forward(at_hidden.at(y), errors, y);
    for (Index i = 0; i < row_size; ++i) at_hidden.at(y)[i] = s.hidden.at(y)[i] > 0 ? at_hidden.at(y)[i] : Lanes{};
  }

  gradients.first.set_to_gradient(at_hidden, s.pooled);
  back = s.first.reversed();
  Lanes* at_pooled = spare<4>(1, row_size).data;
  const Image at_entry = spare_image<6>({nullptr, s.input.height, s.input.width, n});
  for (Index y = 0, cleared = 0; y < errors.height; ++y) {
    back.row_forward(at_pooled, at_hidden, y);
    for (Index i = 0; i < row_size; ++i)
      at_pooled[i] = errors.at(y)[i] + (s.pooled.at(y)[i] > 0 ? at_pooled[i] : Lanes{});
    for (; cleared < std::min(2 * y + 3, at_entry.height); ++cleared)
      std::fill_n(at_entry.at(cleared), at_entry.width * n, Lanes{});
    for (Index x = 0; x < errors.width; ++x)
      for_each_in_window(at_entry, y, x, [&](Lanes place, Index i, Index j) {
        Lanes *error = at_entry.at(i, j), *winner = s.winners.at(y, x);
        for (Index c = 0; c < n; ++c) error[c] += winner[c] == place ? at_pooled[x * n + c] : Lanes{};
      });
  }

  gradients.entry.set_to_gradient(at_entry, s.input);
  if (!to_input) return {};
  const Image at_input = spare_image<7>(s.input);
  back = s.entry.reversed();
  for (Index y = 0; y < at_input.height; ++y) back.row_forward(at_input.at(y), at_entry, y);
  return at_input;
}

// From panel `panel` of a batch [rows, height, width, channels], divided by `divisor`.
void read_image(const Problem& p, Image image, float* batch, Index panel, float divisor) {
  const Index n = image.width * image.channels, size = image.height * n;
  for (Index y = 0; y < image.height; ++y) {
    read_rows({image.at(y), 0}, Matrix{batch, size}.from(panel * LANES, y * n), std::min(LANES, p.rows - panel * LANES),
              n);
    for (Index i = 0; i < n; ++i) image.at(y)[i] /= divisor;
  }
}

void write_image(const Problem& p, float* batch, Image image, Index panel) {
  const Index n = image.width * image.channels, size = image.height * n;
  for (Index y = 0; y < image.height; ++y)
    write_rows(Matrix{batch, size}.from(panel * LANES, y * n), {image.at(y), 0},
               std::min(LANES, p.rows - panel * LANES), n);
}

}  // namespace

extern "C" {

Index count_panels(const Problem* p) { return panels_for(p->rows); }

// In floats, for one panel. The tape must start on a cache line.
Index tape_size(const Problem* p) { return Layout(*p, nullptr, nullptr).tape * LANES; }

// images [rows, height, width, channels] from 0 to 255 -> outputs, laid out likewise.
void forward(const Problem* problem, float* parameters, float* images, float* outputs, Lanes* tape) {
  const Problem& p = *problem;
  const Layout sizes(p, nullptr, nullptr);
#pragma omp parallel for num_threads(p.threads) schedule(dynamic)
  for (Index panel = 0; panel < panels_for(p.rows); ++panel) {
    const auto stages = Layout(p, parameters, tape + panel * sizes.tape).stages;
    stages[0].input.clear_border();
    read_image(p, stages[0].input, images, panel, 255);
    for (const Stage& stage : stages) stage_forward(stage);
    write_image(p, outputs, stages.back().output, panel);
  }
}

// gradients [panels, parameters], for the caller to sum: so the threads' order changes nothing.
void backward(const Problem* problem, float* parameters, float* output_errors, float* gradients, Lanes* tape) {
  const Problem& p = *problem;
  const Layout sizes(p, nullptr, nullptr);
#pragma omp parallel for num_threads(p.threads) schedule(dynamic)
  for (Index panel = 0; panel < panels_for(p.rows); ++panel) {
    const auto stages = Layout(p, parameters, tape + panel * sizes.tape).stages;
    const auto out = Layout(p, gradients + panel * sizes.parameters, nullptr).stages;
    Image errors = spare_image<7>(stages.back().output);
    read_image(p, errors, output_errors, panel, 1);
    for (Index s = p.stages - 1; s >= 0; --s) errors = stage_backward(stages[s], out[s], errors, s > 0);
  }
}

}  // extern "C"
