// The offline Grenander fit to a sample in any order, which sorts only points that could be
// corners.
//
// The points are first counted in cells. Each cell's last point lies on the empirical distribution,
// so the hull of those lies under the true one. A cell whose box stays under that rough hull holds
// no corner, and only its weight matters. That usually leaves about a tenth of the points to sort.
// A sample that keeps every cell near the hull is simply sorted whole.
#pragma once

#include <vector>

#include "heights.h"
#include "sorting.h"

namespace jaxmono {

// The hull of weighted points that come in order. Weights are only ever added, so that a light edge
// keeps its digits beside heavy ones.
template <class T> class PooledHull {
 public:
  struct Corner {
    double position, rise;  // the rise is that of the edge that ends here
    T value;                // in the sample's own units
  };

  void open() { corners_.assign(1, {}); }

  void push(double position, double rise, T value) {
    for (; corners_.size() > 1; corners_.pop_back()) {
      const Corner &last = corners_.back(), &before = corners_.end()[-2];
      if (last.rise * (position - last.position) > rise * (last.position - before.position)) break;
      rise += last.rise;
    }
    corners_.push_back({position, rise, value});
  }

  // Add the tail, after which the hull has its edges.
  void close() {
    corners_.push_back({2.0 * kMagnification<T>, 0, 0});
    double* bases = bases_.reserve(edges());
    bases[0] = 0;
    for (int i = 1; i < edges(); ++i) bases[i] = bases[i - 1] + corners_[i].rise;
  }

  int edges() const { return int(corners_.size()) - 1; }
  Edge edge(int i) const {
    return {corners_[i].position, corners_[i + 1].position, bases_[i], corners_[i + 1].rise};
  }

  // As `Bounds::solve` wants it.
  template <class Turn> Vertex vertex_where(Turn turn, int) const {
    int low = 0;
    for (int high = edges() - 1; low < high;) {
      const int middle = low + (high - low) / 2;
      turn(edge(middle)) ? low = middle + 1 : high = middle;
    }
    return {low ? edge(low - 1) : Edge{}, edge(low), low};
  }

  // The origin comes first.
  const std::vector<Corner>& corners() const { return corners_; }

 private:
  std::vector<Corner> corners_;
  Scratch<double> bases_;
};

// A walk along the rough hull, which meets each of its corners.
template <class T> class RoughWalk {
 public:
  explicit RoughWalk(const PooledHull<T>& hull)
      : end_(hull.corners().data() + 1), last_(&hull.corners().back()) {}

  // Pass some weight that lies from a position up to a value, and say whether it may reach the
  // hull.
  bool reaches(double position, T value, double weight) {
    const double start = end_[-1].position;
    risen_ += weight;
    const bool reached =
        risen_ * (end_->position - start) * kMargin >= end_->rise * (position - start);
    if (value == end_->value && end_ != last_) ++end_, risen_ = 0;
    return reached;
  }

 private:
  static constexpr double kMargin = 1 + 1e-6;  // which covers all rounding

  const typename PooledHull<T>::Corner *end_, *last_;
  double risen_ = 0;  // along the edge that ends there
};

// A point's `Share` is its share of the weight, or a `bool` that says whether it counts.
template <class T, class Share> class SampleFit {
 public:
  static bool fits(Sizes<12> sizes) {
    const auto [x, shares, lower, upper, low, high, step, least, log_scale, extend_tail, edges,
                logs] = sizes;
    return is_stream(x) && shares == x && logs > 0 && edges == logs + 1 &&
           are_scalars(lower, upper, low, high, step, least, log_scale, extend_tail);
  }

  // `offline/fitting.py` describes the operands. The results may have too few bins for the fit.
  void operator()(In<T> x, In<Share> shares, In<T> lower, In<T> upper, In<T> low, In<T> high,
                  In<T> step, In<T> least, In<T> log_scale, In<bool> extend_tail, Out<T> edges,
                  Out<T> logs) {
    low_ = low[0], high_ = high[0], step_ = step[0], least_ = least[0];
    count_in_cells(x, shares);
    choose_cells();
    find_corners(x, shares);
    const Bounds<T> bounds{lower[0], upper[0]};
    const int pieces = hull_.edges();
    const double largest = hull_.edge(pieces - 1).start;
    const bool solves = bounds.sound() && bounds.needs_level(largest);
    const Fit fit = solves ? bounds.solve(hull_, Fit{}) : Fit{};
    const auto unclipped = [&](const Edge& edge) {
      return T(edge.rise / fit.held() * bounds.free_mass(fit) / edge.width());
    };
    const Limits<T> limits(bounds, largest, extend_tail[0]);
    T height = kInfinity<T>;
    const auto last = [&] { return unclipped(hull_.edge(std::max(pieces - 2, 0))); };
    const int bins = int(std::min<Index>(pieces, logs.size));
    edges[0] = low_;
    for (int i = 0; i < bins; ++i) {
      const Edge edge = hull_.edge(i);
      height = std::min(height, limits.height(T(edge.end), unclipped(edge), last));
      edges[i + 1] = i + 1 < pieces ? placed(hull_.corners()[i + 1].value) : high_;
      logs[i] = bounds.sound() ? std::log(height) + log_scale[0] : kNaN<T>;
    }
    edges.fill(high_, bins + 1);
    logs.fill(logs[bins - 1], bins);
  }

 private:
  static constexpr int kChunk = 512;  // points whose cells are found at once, by vectors
  // The rough hull takes the last point of each so many cells, which lowers it very little.
  static constexpr int kStride = 8;

  struct Cell {
    T least, most;
    double weight;
  };

  // Neighbouring points that are not sorted, as one point at the last of them.
  struct Lump {
    T value;
    double weight;
  };

  // As `weighted_fit.least_share`. They are magnified, so that a product with a gap cannot vanish.
  static double weight_of(Share share) {
    if constexpr (std::is_same_v<Share, bool>) return 1;
    return std::max<double>(share, sizeof(T) == 4 ? 0x1p-56 : 0x1p-800) * 0x1p600;
  }

  // This keeps points in their order, so only those that reach a hull need it.
  T placed(T value) const {
    const T moved = std::min(value + step_, high_);
    return moved >= least_ ? moved : least_;
  }

  double position(T value) const {
    const double unit = (double(placed(value)) - low_) / (double(high_) - low_);
    return (unit <= 1 ? std::max<double>(unit, kTiny<T>) : 1) * kMagnification<T>;
  }

  // Roughly, by the bits, which are about a logarithm. It never falls as a size grows.
  static float fourth_root(float size) {
    constexpr std::uint32_t kOne = 0x3f800000, kSizeBits = 0x7fffffff;
    return bit_cast<float>((bit_cast<std::uint32_t>(size) & kSizeBits) / 4 + kOne / 4 * 3);
  }

  // Call `visit(i, cell)` on each point that has weight. Cells are even in the fourth root of the
  // position, which suits both flat densities and poles.
  template <class Visit> void for_each_point(In<T> x, In<Share> shares, Visit visit) const {
    const T low = low_, scale = 1 / reach_;
    const float last = float(cells_.size() - 1);
    for (Index first = 0; first < x.size; first += kChunk) {
      const int count = int(std::min<Index>(kChunk, x.size - first));
      int places[kChunk];
      for (int i = 0; i < count; ++i) {
        const float place = fourth_root(float((x[first + i] - low) * scale)) * last;
        places[i] = int(place < last ? place : last);  // NaN too
      }
      for (int i = 0; i < count; ++i)
        if (shares[first + i] > 0) visit(first + i, places[i]);
    }
  }

  void count_in_cells(In<T> x, In<Share> shares) {
    Vector<T> most = splat(low_);
    for (Index i = 0; i + kLanes<T> <= x.size; i += kLanes<T>) most = greater(load(&x[i]), most);
    // Any points that this leaves out fall in the last cell.
    reach_ = greatest_of(most) - low_;
    const double cells = std::min(x.size / 4.0, 14 * std::pow(x.size, 2.0 / 3));
    cells_.assign(round_up(Index(cells) + 1, kStride), {kInfinity<T>, -kInfinity<T>, 0});
    for_each_point(x, shares, [&](Index i, int place) {
      Cell& cell = cells_[place];
      cell.least = std::min(cell.least, x[i]), cell.most = std::max(cell.most, x[i]);
      cell.weight += weight_of(shares[i]);
    });
  }

  // Mark the cells that may hold corners, and lump the others together.
  void choose_cells() {
    rough_.open();
    for (auto cell = cells_.begin(); cell != cells_.end(); cell += kStride) {
      Lump lump{-kInfinity<T>, 0};
      for (int i = 0; i < kStride; ++i)
        lump = {std::max(lump.value, cell[i].most), lump.weight + cell[i].weight};
      if (lump.weight > 0) rough_.push(position(lump.value), lump.weight, lump.value);
    }
    is_near_.filled(Index(cells_.size()), false);
    lumps_.clear();
    RoughWalk walk(rough_);
    bool may_join = false;  // whether the last lump ends at the cell before, which holds no corner
    for (std::size_t i = 0; i < cells_.size(); ++i) {
      const Cell& cell = cells_[i];
      if (!(cell.weight > 0)) continue;
      const bool is_near = walk.reaches(position(cell.least), cell.most, cell.weight);
      if (is_near && cell.least < cell.most) {
        is_near_[i] = true;
      } else if (may_join) {
        lumps_.back() = {cell.most, lumps_.back().weight + cell.weight};
      } else {
        lumps_.push_back({cell.most, cell.weight});
      }
      may_join = !is_near;
    }
  }

  void find_corners(In<T> x, In<Share> shares) {
    T* values = values_.reserve(x.size + 1);
    Share *kept = kept_.reserve(x.size + 1), *stowed = stowed_.reserve(x.size);
    Index count = 0;
    for_each_point(x, shares, [&](Index i, int place) {
      values[count] = x[i], kept[count] = shares[i];
      count += is_near_[place];
    });
    hull_.open();
    RoughWalk walk(rough_);
    double carried = 0;  // the weight since the last point that may be a corner
    const auto offer = [&](T value, double weight) {
      carried += weight;
      if (const double at = position(value); walk.reaches(at, value, weight))
        hull_.push(at, std::exchange(carried, 0), value);
    };
    auto lump = lumps_.begin();
    const auto offer_lumps_below = [&](T value) {
      for (; lump != lumps_.end() && lump->value < value; ++lump) offer(lump->value, lump->weight);
    };
    const auto take = [&](T value, Index slot) {
      offer_lumps_below(value), offer(value, weight_of(stowed[slot]));
    };
    order_({values, count}, [&](Index slot, Index i) { stowed[slot] = kept[i]; }, take);
    offer_lumps_below(kInfinity<T>);
    hull_.close();
  }

  T low_ = 0, high_ = 0, step_ = 0, least_ = 0;
  T reach_ = 0;  // of the cells
  std::vector<Cell> cells_;
  Scratch<bool> is_near_;  // for each cell, whether it may hold a corner
  std::vector<Lump> lumps_;
  Scratch<T> values_;             // of the points to sort
  Scratch<Share> kept_, stowed_;  // their shares, before the sort and during it
  Order<T> order_;
  PooledHull<T> rough_, hull_;
};

}  // namespace jaxmono
