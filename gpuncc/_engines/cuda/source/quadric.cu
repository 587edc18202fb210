// The first highest score, and the top of the quadric through it and its neighbours.

// Scores lie in [-1, 1], so NaN ranks under them all, and above having seen nothing.
DEVICE Real rank_of(Real score) { return isnan(score) ? -2 : score; }

struct Best {
    Real rank = -3;
    int index = 0;

    // Indices must come in rising order.
    DEVICE void offer(Real other, int at) {
        if (other > rank) rank = other, index = at;
    }

    template <class Team> DEVICE Best over() const {
        const Real highest = max_over<Team>(rank);
        return {highest, min_over<Team>(rank == highest ? index : 0x7fffffff)};
    }
};

// `quadric_vertex` of quadric.py, step for step. A leading axis of length 1 has no neighbours, and
// so adds nothing. score(axis, step, other axis, other step) is NaN outside the map.
template <class Score> DEVICE void quadric_vertex(Score score, double* offsets) {
    const double peak = score(0, 0, 0, 0);
    double slope[3], curve[3], left[3][3], right[3];
    bool concave[3], has_top = true;
    UNROLLED for (int a = 0; a < 3; ++a) {
        const double before = score(a, -1, a, 0), after = score(a, 1, a, 0);
        const double curvature = (peak - before) + (peak - after);
        concave[a] = curvature > 0;
        right[a] = slope[a] = concave[a] ? (after - before) / 2 : 0;
        left[a][a] = curve[a] = concave[a] ? curvature : 1;
        UNROLLED for (int b = 0; b < a; ++b) {
            const double twist = (score(a, -1, b, 1) + score(a, 1, b, -1) - score(a, 1, b, 1) -
                                  score(a, -1, b, -1)) / 4;
            left[b][a] = concave[a] && concave[b] && !isnan(twist) ? twist : 0;
        }
    }
    UNROLLED for (int a = 0; a < 3; ++a) {
        has_top = has_top && left[a][a] > RIDGE * curve[a];
        UNROLLED for (int b = a + 1; b < 3; ++b) {
            const double factor = left[a][b] / left[a][a];
            right[b] -= factor * right[a];
            UNROLLED for (int c = b; c < 3; ++c) left[b][c] -= factor * left[a][c];
        }
    }
    UNROLLED for (int a = 2; a >= 0; --a) {
        UNROLLED for (int b = a + 1; b < 3; ++b) right[a] -= left[a][b] * right[b];
        right[a] /= left[a][a];
        offsets[a] = fmax(-0.5, fmin(has_top ? right[a] : slope[a] / curve[a], 0.5));
    }
}
