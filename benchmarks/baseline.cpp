// The paper's FFBS and PGAS in single-threaded C++, for the workloads of workloads.py.
//
//   g++ -O3 -march=native -std=c++17 baseline.cpp -o baseline
//   baseline toy   PARTICLES SWEEPS SEED OUT JUMP_TIMES_OF_Y
//   baseline chain PARTICLES SWEEPS SEED OUT NODES STATES T_MAX
//   baseline lv    PARTICLES SWEEPS SEED OUT OBSERVATIONS
//
// 0 particles means FFBS. OUT gets a float32 row for each sweep: by hidden node, its jumps and then its time in each
// state (for lv, its mean over each sixth of the interval). The seconds spent in sweeps are printed as JSON.
#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdint>
#include <cstdio>
#include <fstream>
#include <string>
#include <vector>

template <class T> using List = std::vector<T>;
constexpr double kNever = 1e300;

static uint64_t counter;
static double uniform() {  // wyrand, on (0, 1)
  counter += 0xa0761d6478bd642fULL;
  __uint128_t product = __uint128_t(counter) * (counter ^ 0xe7037ed1a0b428dbULL);
  return (int64_t((uint64_t(product >> 64) ^ uint64_t(product)) >> 11) + 0.5) * 0x1p-53;
}

struct Mark { double time; int value; };
using Track = List<Mark>;  // a path or a list of observations; it ends with a mark at kNever

struct TableNode {
  int size;
  double fixed_rate;  // of uniformization; 0 for R = 2 Q
  List<float> rates, exits, sums;
  template <class F> TableNode(int size, int parent_states, double fixed_rate, F rate) : size(size), fixed_rate(fixed_rate) {
    for (int row = 0; row < parent_states * size; row++) {
      float sum = 0;
      for (int to = 0; to < size; to++) {
        rates.push_back(to == row % size ? 0 : rate(row / size, row % size, to));
        sums.push_back(sum += rates.back());
      }
      exits.push_back(sum);
    }
  }
  float exit(int parent, int from) const { return exits[parent * size + from]; }
  float rate(int parent, int from, int to) const { return rates[(parent * size + from) * size + to]; }
  float spare(float exit) const { return fixed_rate ? fixed_rate - exit : exit; }
  int jump(int parent, int from, float point) const {
    const float *first = &sums[(parent * size + from) * size], *found = first;
    for (int left = size; left > 1; left -= left / 2) found += found[left / 2 - 1] < point ? left / 2 : 0;
    return found - first;
  }
  static float likelihood(int state, int seen) { return state == seen; }
};

struct CountNode {
  bool hunts;
  int size = 0;
  float up(int other, int count) const { return hunts ? 1e-4f * other * count : 5e-4f * count; }
  float exit(int other, int count) const { return (1e-4f * other + 5e-4f) * count; }
  float rate(int other, int from, int to) const {
    return to == from + 1 ? up(other, from) : to == from - 1 ? exit(other, from) - up(other, from) : 0;
  }
  float spare(float) const { return 0.01f; }
  int jump(int other, int from, float point) const { return point <= up(other, from) ? from + 1 : from - 1; }
  static float likelihood(int count, int seen) { return 1 / (std::ldexp(1.0f, std::abs(count - seen)) + 1e-6f); }
};

struct Piece { float length; int parent, child, child_next, seen; };  // -1 where there is none
struct Point { double time; int state, parent, piece; };

static int pick(const float* sums, int count) {
  float point = uniform() * sums[count - 1];
  int below = 0;
  for (int i = 0; i < count - 1; i++) below += sums[i] < point;
  return below;
}

template <class Node> struct Gibbs {
  struct Site { const Node* law; int parent, child; Track path, seen; };
  List<Site> sites;
  double t_max;
  int particles;
  List<Piece> pieces = {};
  List<Point> grid = {};
  List<float> weights = {}, hazards = {}, sums = {};
  List<int> states = {}, ancestors = {};

  void add_virtual_jumps(const Site& site) {
    static const Track no_parent{{0, 0}, {kNever, 0}}, no_child{{0, -1}, {kNever, 0}};
    const Mark *own = site.path.data(), *seen = site.seen.data();
    const Mark* parent = (site.parent < 0 ? no_parent : sites[site.parent].path).data();
    const Mark* child = (site.child < 0 ? no_child : sites[site.child].path).data();
    pieces.clear();
    grid.assign(1, {0, own->value, parent->value, 0});
    auto spare_rate = [&] { return site.law->spare(site.law->exit(parent->value, own->value)); };
    double now = 0, spare = spare_rate(), candidate = -std::log(float(uniform())) / spare;
    while (now < t_max) {
      double next = std::min({candidate, own[1].time, parent[1].time, child[1].time, seen->time, t_max});
      pieces.push_back({float(next - now), parent->value, child->value, next == child[1].time ? child[1].value : -1,
                        next == seen->time ? seen->value : -1});
      now = next;
      child += now == child[1].time, seen += now == seen->time;
      const bool is_virtual = now == candidate, is_true = now == own[1].time;
      if (!is_virtual && !is_true && now != parent[1].time) continue;
      own += is_true, parent += now == parent[1].time;
      const double budget = is_virtual ? -std::log(float(uniform())) : spare * (candidate - now);
      spare = spare_rate(), candidate = now + budget / spare;
      if ((is_virtual || is_true) && now < t_max) grid.push_back({now, own->value, parent->value, int(pieces.size())});
    }
    grid.push_back({t_max, 0, 0, int(pieces.size())});
  }

  // Multiplies each weight by the potential of interval k in the state that `state_of` gives.
  template <class F> void weigh(const Site& site, size_t k, int count, float* __restrict weight, F state_of) {
    const Node *law = site.law, *child = site.child < 0 ? nullptr : sites[site.child].law;
    hazards.assign(count, 0);
    float* __restrict hazard = hazards.data();
    for (int index = grid[k].piece; index < grid[k + 1].piece; index++) {
      const Piece piece = pieces[index];
      for (int i = 0; i < count; i++) {
        float exit = law->exit(piece.parent, state_of(i));
        hazard[i] += piece.length * (exit + law->spare(exit) + (child ? child->exit(state_of(i), piece.child) : 0));
      }
      if (piece.child_next >= 0)
        for (int i = 0; i < count; i++) weight[i] *= child->rate(state_of(i), piece.child, piece.child_next) * scale;
      if (piece.seen >= 0)
        for (int i = 0; i < count; i++) weight[i] *= Node::likelihood(state_of(i), piece.seen);
    }
    for (int i = 0; i < count; i++) weight[i] *= std::exp(hazard[0] - hazard[i]);
  }
  float scale = 1;  // brings a child's rates near 1, so that their products stay within float32

  float kernel(const Site& site, int parent, int from, int to) const {
    return from == to ? site.law->spare(site.law->exit(parent, from)) : site.law->rate(parent, from, to);
  }
  template <class F> const float* add_up(int count, F weight) {
    sums.resize(count);
    float sum = 0;
    for (int i = 0; i < count; i++) sums[i] = sum += weight(i);
    return sums.data();
  }

  void ffbs(const Site& site) {
    const int size = site.law->size, intervals = grid.size() - 1;
    weights.assign(size_t(intervals) * size, 0);
    weights[grid[0].state] = 1;
    for (int k = 0; k < intervals; k++) {
      float* __restrict alpha = &weights[size_t(k) * size];
      for (int from = 0; k && from < size; from++) {
        const float mass = alpha[from - size];
        for (int to = 0; to < size; to++) alpha[to] += mass * site.law->rate(grid[k].parent, from, to);
        alpha[from] += mass * kernel(site, grid[k].parent, from, from);
      }
      weigh(site, k, size, alpha, [](int state) { return state; });
      float sum = 0;
      for (int state = 0; state < size; state++) sum += alpha[state];
      for (int state = 0; state < size; state++) alpha[state] *= 1 / sum;
    }
    for (int k = intervals - 1; k >= 0; k--) {
      auto weight = [&](int state) {
        return weights[size_t(k) * size + state] * (k + 1 < intervals ? kernel(site, grid[k + 1].parent, state, grid[k + 1].state) : 1);
      };
      grid[k].state = pick(add_up(size, weight), size);
    }
  }

  void pgas(const Site& site) {  // particle 0 is the reference
    const int count = particles, intervals = grid.size() - 1;
    states.assign(size_t(intervals) * count, grid[0].state);
    ancestors.resize(states.size());
    weights.assign(count, 1);
    for (int k = 1; k < intervals; k++) {
      int *now = &states[size_t(k) * count], *before = now - count, *ancestor = &ancestors[size_t(k) * count];
      const int parent = grid[k].parent;
      now[0] = grid[k].state;
      ancestor[0] = pick(add_up(count, [&](int i) { return weights[i] * kernel(site, parent, before[i], now[0]); }), count);
      add_up(count, [&](int i) { float exit = site.law->exit(parent, before[i]); return weights[i] * (exit + site.law->spare(exit)); });
      for (int i = 1; i < count; i++) {
        int from = before[ancestor[i] = pick(sums.data(), count)];
        float exit = site.law->exit(parent, from), point = uniform() * (exit + site.law->spare(exit));
        now[i] = point < exit ? site.law->jump(parent, from, point) : from;
      }
      weights.assign(count, 1);
      weigh(site, k, count, weights.data(), [now](int i) { return now[i]; });
    }
    int chosen = pick(add_up(count, [&](int i) { return weights[i]; }), count);
    for (int k = intervals - 1; k >= 0; k--) {
      grid[k].state = states[size_t(k) * count + chosen];
      chosen = ancestors[size_t(k) * count + chosen];
    }
  }

  void update(Site& site, List<float>& row) {
    add_virtual_jumps(site);
    particles ? pgas(site) : ffbs(site);
    Track& path = site.path;
    path.resize(1);
    for (size_t k = 1; k + 1 < grid.size(); k++)
      if (grid[k].state != path.back().value) path.push_back({grid[k].time, grid[k].state});
    row.push_back(path.size() - 1);
    path.push_back({kNever, 0});
    const size_t first = row.size();
    row.resize(first + (site.law->size ? site.law->size : 6));
    for (size_t k = 0; k + 1 < path.size(); k++) {
      double from = path[k].time, to = std::min(path[k + 1].time, t_max), sixth = t_max / 6;
      if (site.law->size) row[first + path[k].value] += to - from;
      else for (int part = from / sixth; part < 6 && part * sixth < to; part++)
        row[first + part] += path[k].value * (std::min(to, (part + 1) * sixth) - std::max(from, part * sixth)) / sixth;
    }
  }

  void run(size_t hidden, long sweeps, const char* out) {
    std::ofstream file(out, std::ios::binary);
    List<float> row;
    double seconds = 0;
    for (long sweep = 0; sweep < sweeps; sweep++) {
      const auto began = std::chrono::steady_clock::now();
      row.clear();
      for (size_t node = 0; node < hidden; node++) update(sites[node], row);
      seconds += std::chrono::duration<double>(std::chrono::steady_clock::now() - began).count();
      file.write(reinterpret_cast<const char*>(row.data()), sizeof(float) * row.size());
    }
    std::printf("{\"seconds\": %g, \"sweeps\": %ld, \"columns\": %zu}\n", seconds, sweeps, row.size());
  }
};

int main(int argc, char** argv) {
  const std::string workload = argc > 6 ? argv[1] : "";
  const Mark end{kNever, 0};
  if (workload.empty() || (workload == "chain") != (argc == 9)) return std::fputs("see the top of baseline.cpp\n", stderr), 2;
  const int particles = std::stoi(argv[2]);
  const long sweeps = std::stol(argv[3]);
  counter = std::stoull(argv[4]) * 0x9e3779b97f4a7c15ULL;
  std::ifstream data(argv[6]);
  if (workload == "chain") {
    const int nodes = std::stoi(argv[6]), size = std::stoi(argv[7]);
    const TableNode head(size, 1, 0, [=](int, int from, int to) { return size == 2 ? 1 : to == (from + 1) % size ? 0.5 : 0.5 / (size - 2); });
    const TableNode follower(size, size, 0, [=](int parent, int from, int to) {
      return from == parent ? 1.0 / (size - 1) : size == 2 ? 2 : to == parent ? 1 : 1.0 / (size - 2);
    });
    Gibbs<TableNode> gibbs{{}, std::stod(argv[8]), particles};
    for (int node = 0; node < nodes; node++)
      gibbs.sites.push_back({node ? &follower : &head, node - 1, node + 1 < nodes ? node + 1 : -1,
                             {{0, 0}, {gibbs.t_max * uniform(), 1}, end}, {{gibbs.t_max, 1}, end}});
    gibbs.run(nodes, sweeps, argv[5]);
  } else if (workload == "toy" && data) {
    const TableNode x(2, 1, 20, [](int, int, int) { return 10; }), y(2, 2, 0, [](int parent, int, int) { return parent ? 100 : 10; });
    Track seen{{0, 0}};
    for (double time; data >> time;) seen.push_back({time, 1 - seen.back().value});
    seen.push_back(end);
    Gibbs<TableNode> gibbs{{{&x, -1, 1, {{0, 0}, {0.5, 1}, end}, {{1, 1}, end}}, {&y, 0, -1, seen, {end}}}, 1, particles};
    gibbs.scale = 0.02f;
    gibbs.run(1, sweeps, argv[5]);
  } else if (workload == "lv" && data && particles) {
    const CountNode prey{false}, predator{true};
    Gibbs<CountNode> gibbs{{{&prey, 1, 1, {{0, 19}, end}, {}}, {&predator, 0, 0, {{0, 7}, end}, {}}}, 3000, particles};
    gibbs.scale = 100;
    for (double time, x, y; data >> time >> x >> y;) gibbs.sites[0].seen.push_back({time, int(x)}), gibbs.sites[1].seen.push_back({time, int(y)});
    for (auto& site : gibbs.sites) site.seen.push_back(end);
    gibbs.run(2, sweeps, argv[5]);
  } else {
    return std::fputs("unknown workload, unreadable data, or FFBS on lv\n", stderr), 2;
  }
}
