// Penalised spline fits to cell counts, and their mixture, refitted after each batch of counts.
//
// spline.py defines the method. A member's log-mass on the cells is a base plus a cubic spline. The
// spline has a coefficient at each *knot*, and a cell depends on the four knots of its *span*. The
// coefficients are the member's *axes* times its *terms*, and a refit is one damped Newton step in
// the terms.
//
// Each lane of a vector is a member, so the linear algebra is the ordinary scalar kind. The counts
// inform the coefficients through a banded matrix, which spares most of the products.
#pragma once

#include <cmath>
#include <vector>

#include "logarithms.h"

namespace jaxmono {

template <class T> class Spline {
 public:
  static bool fits(Sizes<13> sizes) {
    const auto [terms, members, cells, batches, due, base, blend, axes, share, new_terms,
                new_members, new_cells, masses] = sizes;
    if (!is_table(members, kMembersTogether) || !is_table(terms, members) ||
        !is_table(blend, kOrder) || !is_table(cells, blend / kOrder))
      return false;
    const Index knots = cells / (blend / kOrder) + kOverlap;
    return batches % cells == 0 && base == cells * members && axes == knots * terms &&
           are_scalars(due, share) && new_terms == terms && new_members == members &&
           new_cells == cells && masses == batches;
  }

  void operator()(In<T> terms, In<T> log_weights, In<int> counts, In<int> batches, In<int> due,
                  In<T> base, In<T> blend, In<T> axes, In<T> share, Out<T> new_terms,
                  Out<T> new_log_weights, Out<int> new_counts, Out<T> masses) {
    std::copy(terms.begin(), terms.end(), new_terms.data);
    std::copy(log_weights.begin(), log_weights.end(), new_log_weights.data);
    std::copy(counts.begin(), counts.end(), new_counts.data);
    masses.fill(0);
    members_ = log_weights.size, cells_ = counts.size, rank_ = terms.size / members_;
    span_ = blend.size / kOrder, knots_ = cells_ / span_ + kOverlap;
    const Index refits = std::clamp<Index>(due[0], 0, batches.size / cells_);
    if (refits == 0) return;
    open(base, blend, axes);
    for (Index first = 0; first < members_; first += kStep) evaluate(first, new_terms);
    for (Index refit = 0; refit < refits; ++refit) {
      const int* batch = &batches[refit * cells_];
      reweigh(batch, share[0], new_log_weights);
      count(batch, new_counts);
      for (Index first = 0; first < members_; first += kStep) {
        newton(first, new_terms);
        evaluate(first, new_terms);
      }
      mix(&masses[refit * cells_]);
    }
  }

 private:
  // Members come in whole vectors of the widest build, so that every build takes the same ones.
  static constexpr int kMembersTogether = 8, kStep = kLanes<double>;
  // The knots that a cell depends on, and how many of those its span shares with the next.
  static constexpr int kOrder = 4, kOverlap = kOrder - 1;
  // Rows of a matrix that are multiplied together. Their 16 products would fill all the registers
  // but AVX-512's, so narrower builds take half of them at a time.
  static constexpr int kBlock = 4, kRowsInRegisters = JAXMONO_VECTOR_BYTES == 64 ? 4 : 2;

  using Doubles = Vector<double>;
  using Vectors = std::vector<Doubles>;

  static Doubles* zeros(Vectors& vectors, Index size) {
    vectors.assign(size, Doubles{});
    return vectors.data();
  }

  // The rows of the members from `first` on, in an array that has so many rows for each.
  static Doubles* of(Vectors& all, Index first, Index rows) {
    return all.data() + first / kStep * rows;
  }

  // Copy the model, with each vector of members together, unless the last stream had the same.
  void open(In<T> base, In<T> blend, In<T> axes) {
    const std::array model{base.data, blend.data, axes.data};
    if (std::exchange(model_, model) == model) return;
    const Index groups = members_ / kStep;
    width_ = round_up(rank_, kBlock);
    std::copy(blend.begin(), blend.end(), blend_.reserve(blend.size));
    for (Vectors* array : {&base_, &logs_, &masses_}) array->resize(groups * cells_);
    zeros(axes_, groups * knots_ * width_);
    for (Index first = 0; first < members_; first += kStep) {
      for (Index c = 0; c < cells_; ++c)
        of(base_, first, cells_)[c] = load_as<double>(&base[c * members_ + first]);
      for (Index k = 0; k < knots_; ++k) {
        for (Index r = 0; r < rank_; ++r) {
          of(axes_, first, knots_ * width_)[r * knots_ + k] =
              load_as<double>(&axes[(k * rank_ + r) * members_ + first]);
        }
      }
    }
    weights_.reserve(members_), counts_.reserve(cells_);
    ceilings_.filled(round_up(cells_, kStep), 1);
    curve_.resize(cells_), step_.resize(width_), means_.resize(width_);
    informed_.resize(kBlock * knots_), curvature_.resize(width_ * width_);
  }

  // The spline on every cell, from the terms in `step_`.
  void draw(const Doubles* axes) {
    Doubles* coefficients = zeros(coefficients_, knots_);
    for (Index r = 0; r < width_; r += kBlock) {
      Doubles terms[kBlock];
      std::copy_n(&step_[r], kBlock, terms);
      for (Index k = 0; k < knots_; ++k) {
        Doubles sum = coefficients[k];
        for (int i = 0; i < kBlock; ++i) sum += axes[(r + i) * knots_ + k] * terms[i];
        coefficients[k] = sum;
      }
    }
    for (Index k = 0; k + kOverlap < knots_; ++k) {
      for (Index c = 0; c < span_; ++c) {
        Doubles sum{};
        for (int a = 0; a < kOrder; ++a) sum += blend_[kOrder * c + a] * coefficients[k + a];
        curve_[k * span_ + c] = sum;
      }
    }
  }

  // Work out some members' masses and log-masses from their terms.
  void evaluate(Index first, Out<T> terms) {
    zeros(step_, width_);
    for (Index r = 0; r < rank_; ++r) step_[r] = load_as<double>(&terms[r * members_ + first]);
    draw(of(axes_, first, knots_ * width_));
    Doubles *logs = of(logs_, first, cells_), *masses = of(masses_, first, cells_);
    Doubles peak = splat(-kInfinity<double>), total{};
    for (Index c = 0; c < cells_; ++c) {
      logs[c] = of(base_, first, cells_)[c] + curve_[c];
      peak = greater(peak, logs[c]);
    }
    for (Index c = 0; c < cells_; ++c) total += masses[c] = exp_of(logs[c] - peak);
    const Doubles shift = peak + log_of(total), scale = 1 / total;
    for (Index c = 0; c < cells_; ++c) logs[c] -= shift, masses[c] *= scale;
  }

  // The mixture's mass on each cell.
  void mix(T* masses) {
    for (Index c = 0; c < cells_; ++c) {
      Doubles mixed{};
      for (Index first = 0; first < members_; first += kStep)
        mixed += load(&weights_[first]) * of(masses_, first, cells_)[c];
      masses[c] = T(sum_of(mixed));
    }
  }

  // Weight the members by how well they predicted a batch, and then spread a share evenly.
  void reweigh(const int* batch, double share, Out<T> log_weights) {
    for (Index first = 0; first < members_; first += kStep) {
      Doubles gain = load_as<double>(&log_weights[first]);
      for (Index c = 0; c < cells_; ++c) gain += double(batch[c]) * of(logs_, first, cells_)[c];
      store(&weights_[first], gain);
    }
    const double peak = *std::max_element(weights_.data(), weights_.data() + members_);
    double total = 0;
    for (Index m = 0; m < members_; ++m) total += weights_[m] = std::exp(weights_[m] - peak);
    for (Index m = 0; m < members_; ++m) {
      weights_[m] = (1 - share) * weights_[m] / total + share / double(members_);
      log_weights[m] = T(std::log(weights_[m]));
    }
  }

  // Add a batch to the counts. The addition wraps, so that no counts can make it undefined.
  void count(const int* batch, Out<int> counts) {
    n_ = 0;
    for (Index c = 0; c < cells_; ++c)
      n_ += counts_[c] = counts[c] = int(unsigned(counts[c]) + unsigned(batch[c]));
    for (Index c = 0; c < cells_; ++c) ceilings_[c] = (counts_[c] + 1) / n_;
    take_logs(Out<double>{ceilings_.data(), round_up(cells_, kStep)});
  }

  // For each knot: its mean weight under the masses, the likelihood's slope in its coefficient,
  // and its information with itself and the next three. That band has three empty knots in front.
  void gather(const Doubles* masses) {
    Doubles *mean = zeros(knot_means_, knots_), *slope = zeros(knot_slopes_, knots_);
    Doubles* band = zeros(band_, kOrder * (knots_ + kOverlap)) + kOrder * kOverlap;
    for (Index k = 0; k + kOverlap < knots_; ++k) {
      Doubles means[kOrder] = {}, products[kOrder][kOrder] = {};
      double counted[kOrder] = {};
      for (Index c = 0; c < span_; ++c) {
        const double* blend = &blend_[kOrder * c];
        for (int a = 0; a < kOrder; ++a) {
          const Doubles part = blend[a] * masses[k * span_ + c];
          means[a] += part, counted[a] += blend[a] * counts_[k * span_ + c];
          for (int b = a; b < kOrder; ++b) products[a][b] += part * blend[b];
        }
      }
      for (int a = 0; a < kOrder; ++a) {
        mean[k + a] += means[a], slope[k + a] += counted[a] - n_ * means[a];
        for (int b = a; b < kOrder; ++b) band[kOrder * (k + a) + b - a] += n_ * products[a][b];
      }
    }
  }

  // The information times one axis, less the part that only changes the total mass.
  void inform(const Doubles* axis, Doubles mean, Doubles* informed) const {
    const Doubles* band = band_.data() + kOrder * kOverlap;
    // The axis at the knots from three before k to three after it.
    Doubles near[2 * kOverlap + 1] = {{}, {}, {}, axis[0], axis[1], axis[2]};
    for (Index k = 0; k < knots_; ++k) {
      near[2 * kOverlap] = k + kOverlap < knots_ ? axis[k + kOverlap] : Doubles{};
      Doubles sum = band[kOrder * k] * near[kOverlap] - n_ * mean * knot_means_[k];
      for (int d = 1; d < kOrder; ++d) sum += band[kOrder * k + d] * near[kOverlap + d];
      for (int d = 1; d < kOrder; ++d) sum += band[kOrder * (k - d) + d] * near[kOverlap - d];
      informed[k] = sum;
      for (int i = 0; i < 2 * kOverlap; ++i) near[i] = near[i + 1];
    }
  }

  // Call `take(i, j, sum)` with the product of each of a block of rows of `a` with each of `b`'s.
  template <class Take>
  static void products(const Doubles* a, const Doubles* b, Index stride, Index length, Take take) {
    for (int top = 0; top < kBlock; top += kRowsInRegisters) {
      Doubles sums[kRowsInRegisters][kBlock] = {};
      for (Index k = 0; k < length; ++k) {
        for (int i = 0; i < kRowsInRegisters; ++i) {
          for (int j = 0; j < kBlock; ++j)
            sums[i][j] += a[(top + i) * stride + k] * b[j * stride + k];
        }
      }
      for (int i = 0; i < kRowsInRegisters; ++i) {
        for (int j = 0; j < kBlock; ++j) take(top + i, j, sums[i][j]);
      }
    }
  }

  // Make the curvature and its Cholesky factor together, a block of rows at a time. The factor's
  // diagonal is stored inverted.
  void factorise(const Doubles* axes) {
    for (Index top = 0; top < width_; top += kBlock) {
      Doubles* rows = &curvature_[top * width_];
      for (int i = 0; i < kBlock; ++i)
        inform(axes + (top + i) * knots_, means_[top + i], &informed_[i * knots_]);
      for (Index left = 0; left <= top; left += kBlock) {
        const Doubles* above = &curvature_[left * width_];
        products(informed_.data(), axes + left * knots_, knots_, knots_,
                 [&](int i, int j, Doubles sum) { rows[i * width_ + left + j] = sum; });
        products(rows, above, width_, left,
                 [&](int i, int j, Doubles sum) { rows[i * width_ + left + j] -= sum; });
        finish_block(rows + left, above + left, left == top);
      }
    }
  }

  // Cholesky's steps within one block, given the finished block on the diagonal above it, which
  // may be itself. The penalty's curvature is the identity, and joins at the square root.
  void finish_block(Doubles* block, const Doubles* diagonal, bool is_diagonal) const {
    for (int j = 0; j < kBlock; ++j) {
      for (int i = is_diagonal ? j : 0; i < kBlock; ++i) {
        Doubles* row = block + i * width_;
        for (int k = 0; k < j; ++k) row[j] -= row[k] * diagonal[j * width_ + k];
        if (is_diagonal && i == j) {
          for (int lane = 0; lane < kStep; ++lane) row[j][lane] = std::sqrt(row[j][lane] + 1);
          row[j] = 1 / row[j];
        } else {
          row[j] *= diagonal[j * width_ + j];
        }
      }
    }
  }

  // Turn the slope in `step_` into Newton's step, by the factor and then by its transpose.
  void solve() {
    for (Index r = 0; r < width_; ++r) {
      Doubles rest = step_[r];
      for (Index k = 0; k < r; ++k) rest -= curvature_[r * width_ + k] * step_[k];
      step_[r] = rest * curvature_[r * width_ + r];
    }
    for (Index r = width_; r--;) {
      const Doubles known = step_[r] *= curvature_[r * width_ + r];
      for (Index k = 0; k < r; ++k) step_[k] -= curvature_[r * width_ + k] * known;
    }
  }

  // The share of the step in `curve_` to take, so that no cell's log-mass rises by more than its
  // room: 1, or as far as its ceiling. Normalising takes the step's `mean` off every cell.
  Doubles damping(const Doubles* logs, Doubles mean) const {
    // The greatest ratio of a cell's rise to its room, as a fraction, which saves dividing.
    Doubles rise = splat(1.0), allowed = splat(1.0);
    for (Index c = 0; c < cells_; ++c) {
      const Doubles room = greater(ceilings_[c] - logs[c], splat(1.0));
      const auto worse = (curve_[c] - mean) * allowed > rise * room;
      rise = worse ? curve_[c] - mean : rise, allowed = worse ? room : allowed;
    }
    return allowed / rise;
  }

  // Move some members' terms by one damped Newton step, unless that step is not finite.
  void newton(Index first, Out<T> terms) {
    const Doubles* axes = of(axes_, first, knots_ * width_);
    gather(of(masses_, first, cells_));
    for (Index top = 0; top < width_; top += kBlock) {
      Doubles means[kBlock] = {}, slopes[kBlock] = {};
      for (Index k = 0; k < knots_; ++k) {
        for (int i = 0; i < kBlock; ++i) {
          const Doubles axis = axes[(top + i) * knots_ + k];
          means[i] += axis * knot_means_[k], slopes[i] += axis * knot_slopes_[k];
        }
      }
      std::copy_n(means, kBlock, &means_[top]), std::copy_n(slopes, kBlock, &step_[top]);
    }
    // The penalty is half the squared length of the terms.
    for (Index r = 0; r < rank_; ++r) step_[r] -= load_as<double>(&terms[r * members_ + first]);
    factorise(axes);
    solve();
    draw(axes);
    Doubles mean{};
    for (Index r = 0; r < rank_; ++r) mean += means_[r] * step_[r];
    const Doubles share = damping(of(logs_, first, cells_), mean);
    const auto finite = mean - mean == 0;
    for (Index r = 0; r < rank_; ++r) {
      const Doubles move = finite ? step_[r] * share : Doubles{};
      T* row = &terms[r * members_ + first];
      for (int lane = 0; lane < kStep; ++lane) row[lane] = T(row[lane] + move[lane]);
    }
  }

  std::array<const T*, 3> model_{};  // where the copied model came from
  Index members_ = 0, cells_ = 0, knots_ = 0;
  Index span_ = 0;            // cells in a span
  Index rank_ = 0;            // terms of a member
  Index width_ = 0;           // the rank in whole blocks, padded with axes of 0
  double n_ = 0;              // the sum of the counts
  Scratch<double> blend_;     // [span, 4]: the weight of each of a span's knots on its cells
  Scratch<double> weights_;   // [members]
  Scratch<double> counts_;    // [cells]
  Scratch<double> ceilings_;  // [cells]: the log-mass that would expect one more than the count

  // For every vector of members in turn:
  Vectors base_, logs_, masses_;  // [cells]
  Vectors axes_;                  // [width, knots]

  // For the vector of members at hand:
  Vectors coefficients_, knot_means_, knot_slopes_;  // [knots]
  Vectors curve_;                                    // [cells]: the spline
  Vectors band_;                                     // [3 + knots, 4]
  Vectors means_;                                    // [width]: of each axis, under the masses
  Vectors step_;       // [width]: some terms, a slope or Newton's step
  Vectors informed_;   // [block, knots]: the information times some axes
  Vectors curvature_;  // [width, width]: its lower triangle becomes the Cholesky factor
};

}  // namespace jaxmono
