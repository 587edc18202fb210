// _math/following, step for step; the reasons stand there. Every thread of a block reaches the
// same verdict, so its branches do not diverge.

// The scalars that start `notes_dtype` and `row_dtype`.
enum Note { SEEN, USUAL, HABIT, ABSENT, WARY, FRAME, ORDER, KEY_COUNT, NOTES };
enum Column { SCORE, BEST, OUTCOME, ANCHORED, TOP, COLUMNS };

struct Offset {
    float z, y, x;
};

DEVICE Offset moved(Offset a, float share, Offset b) {
    return {a.z + share * b.z, a.y + share * b.y, a.x + share * b.x};
}
DEVICE Offset as_offset(Int3 a) { return {float(a.z), float(a.y), float(a.x)}; }
DEVICE float length(Offset a) { return sqrt(a.z * a.z + a.y * a.y + a.x * a.x + 1e-18f); }
DEVICE float clip(float x, float least, float most) { return fmin(fmax(x, least), most); }

// Vectors in notes and rows have only the axes that are searched.
DEVICE Offset load(const double* v, int ndim) {
    return {ndim > 2 ? float(v[0]) : 0, ndim > 1 ? float(v[ndim - 2]) : 0, float(v[ndim - 1])};
}
DEVICE Int3 load_whole(const double* v, int ndim) {
    return {ndim > 2 ? int(v[0]) : 0, ndim > 1 ? int(v[ndim - 2]) : 0, int(v[ndim - 1])};
}
DEVICE void store(double* v, int ndim, Int3 whole, Offset rest = {0, 0, 0}) {
    if (ndim > 2) v[0] = whole.z + double(rest.z);
    if (ndim > 1) v[ndim - 2] = whole.y + double(rest.y);
    v[ndim - 1] = whole.x + double(rest.x);
}
DEVICE double* offset_of(const Target& t, int look) {
    return t.notes + NOTES + (2 + look) * t.of.ndim;
}

// Its position is `index` plus `rest`.
struct LookPeak {
    float score;
    bool top;
    Int3 index;
    Offset rest;
};

DEVICE Offset gap(const LookPeak& to, const LookPeak& from) {
    return moved(moved(to.rest, -1, from.rest), 1, as_offset(to.index - from.index));
}

// The same position, from the nearest window of the box.
DEVICE LookPeak whole(const Target& t, LookPeak s) {
    const Int3 by = {int(floor(s.rest.z + 0.5f)), int(floor(s.rest.y + 0.5f)),
                     int(floor(s.rest.x + 0.5f))};
    const Int3 index = clamped(s.index + by, t.low, t.high);
    return {s.score, s.top, index, moved(s.rest, 1, as_offset(s.index - index))};
}

DEVICE float score_at(const Target& t, int look, Int3 index) {
    return t.map(look)[ravel(index - t.origin, t.shape)];
}

DEVICE LookPeak peak(const Target& t, int look, Int3 low, Int3 high, bool is_part = false) {
    const Int3 box = high - low + Int3{1, 1, 1};
    Best best;
    walk(threadIdx.x, volume(box), blockDim.x, box, [&](int i, Int3 at) {
        best.offer(rank_of(score_at(t, look, low + at)) - float(TIE) * apart(low + at, t.centre),
                   i);
    });
    const Int3 index = low + unravel(best.over<Block>().index, box);
    const auto beside = [&](Int3 by) {
        // As in `locate`, a window at the edge of the map has no neighbour beyond it.
        UNROLLED for (int a = 0; a < 3; ++a)
            if (item(by, a) &&
                (a < 3 - t.of.ndim || item(index, a) == (item(by, a) > 0 ? item(t.of.last, a) : 0)))
                return not_a_number();
        return score_at(t, look, index + by);
    };
    const float middle = score_at(t, look, index);
    bool top = true;
    ROLLED for (int i = 0; i < 27; ++i)
        top &= !(beside(unravel(i, {3, 3, 3}) - Int3{1, 1, 1}) > middle + float(TIE) * t.of.ndim);
    double fit[3];
    quadric_vertex([&](int a, int i, int b, int j) { return beside(along(a, i) + along(b, j)); },
                   fit);
    const Offset rest = {float(fit[0]), float(fit[1]), float(fit[2])};
    if (is_part) return {rank_of(middle), top, index, rest};
    return {rank_of(middle), top, index, moved(rest, 1, load(offset_of(t, look), t.of.ndim))};
}

DEVICE LookPeak best_half(const Target& t, Int3 index) {
    const Int3 low = greater(index - t.each(COVER_REACH), t.low),
               high = lesser(index + t.each(COVER_REACH), t.high);
    LookPeak best = {NO_SCORE, false, low, {0, 0, 0}};
    ROLLED for (int half = 6 - 2 * t.of.ndim; half < 6; ++half) {
        score_box(t, KEYS, low - t.each(1), high + t.each(1), half);
        const LookPeak found = peak(t, KEYS, low, high, true);
        if (found.score > best.score) best = found;
    }
    return best;
}

struct Placing {
    LookPeak placed, first;
    float adapted, own, held;
    bool anchored, novel;
};

DEVICE Placing place(const Target& t, bool glance) {
    __shared__ LookPeak peaks[KEYS];
    ROLLED for (int look = 0; look < KEYS; ++look) {
        LookPeak found = {NO_SCORE, false, t.low, {0, 0, 0}};
        if (look != ADAPTED || t.of.adapt > 0) {
            score_box(t, look, t.origin, t.high + t.each(1));
            found = peak(t, look, t.low, t.high);
        }
        if (threadIdx.x == 0) peaks[look] = found;
    }
    __syncthreads();
    const float margin = length(gap(peaks[ADAPTED], peaks[RECENT])) < CLOSE / 2 ? 0 : MARGIN;
    const LookPeak recent =
        whole(t, peaks[peaks[ADAPTED].score > peaks[RECENT].score + margin ? ADAPTED : RECENT]);
    const Int3 index = recent.index;
    const Int3 from = greater(index - t.of.reach, t.low), to = lesser(index + t.of.reach, t.high);
    const float level = recent.score;
    float here = rank_of(score_at(t, FIRST, index));
    LookPeak near = peak(t, FIRST, from, to);
    if (peaks[FIRST].score > fmax(level, near.score) + float(MARGIN)) near = peaks[FIRST];
    const float uncored = length(gap(near, recent)) < float(CLOSE) ? near.score : here;
    bool cored = false;
    if (!glance && near.score < float(ALIKE) * level) {
        score_box(t, CORE, from - t.each(1), to + t.each(1));
        const LookPeak core = peak(t, CORE, from, to, true);
        cored = core.score > fmax(near.score + float(GAIN), float(STAYS) * level);
        if (cored) near = core, here = rank_of(score_at(t, CORE, index));
    }
    const float distance = length(gap(near, recent)), gain = near.score - here;
    const bool close = distance < float(CLOSE);
    const bool better = near.score > level + float(MARGIN);
    const bool anchored =
        near.score > level + float(GAIN) || (close && near.score > float(SAME) * level);
    const bool gains = gain > fmin(float(GAIN), (1 - near.score) / 2) * (near.top ? 1 : 0.5f);
    const float held = close || anchored ? near.score : here, own = cored ? uncored : held;

    LookPeak placed = recent;
    bool novel = false;
    if (anchored) {
        placed = near;
        if (cored) placed.score = level;
    } else if (better || (gains && near.score > float(FAINT) * level)) {
        const float stride = length(gap(recent, {0, false, t.centre, {0, 0, 0}}));
        const float draw =
            clip(float(DRAW) * gain, 0.5f, MOST_DRAW) + (gain > LARGE_GAIN ? stride : 0);
        placed.rest = moved(placed.rest, fmin(draw / distance, 1.0f), gap(near, recent));
    } else if (close && near.score > float(ALIKE) * level) {
        placed.rest = moved(placed.rest, PULL, gap(near, recent));
    } else {
        const int end = int(fmin(KEYS + t.notes[KEY_COUNT], double(LOOKS)));
        int look = KEYS;
        ROLLED for (; look < end; ++look) {
            score_box(t, look, index, index);
            if (score_at(t, look, index) > float(ALIKE) * level) break;
        }
        novel = look == end && here <= float(ALIKE) * level;
        if (look < end) {
            const Int3 low = greater(index - t.each(1), t.low),
                       high = lesser(index + t.each(1), t.high);
            score_box(t, look, low - t.each(1), high + t.each(1));
            const LookPeak key = peak(t, look, low, high);
            if (key.top)
                placed.rest = moved(placed.rest, key.score > float(SAME) * level ? 1 : PULL,
                                    gap(key, recent));
            placed.score = fmax(level, key.score);
        }
    }
    if (!anchored) {
        placed = whole(t, placed);
        placed.rest = {clip(placed.rest.z, -0.5f, 0.5f), clip(placed.rest.y, -0.5f, 0.5f),
                       clip(placed.rest.x, -0.5f, 0.5f)};
    }
    placed.score = fmax(placed.score, fmax(level, own));
    const float adapted = peaks[ADAPTED].score;
    return {placed, peaks[FIRST], adapted, own, fmax(own, held), anchored && !cored, novel};
}

DEVICE void set_search_box(Target& t, bool glance) {
    const Int3 zero = {0, 0, 0}, centre = load_whole(t.notes + NOTES, t.of.ndim);
    const Int3 speed = load_whole(t.notes + NOTES + t.of.ndim, t.of.ndim);
    const bool takes = t.notes[ORDER] == TAKE;
    const Int3 back = takes ? zero : t.of.step + clamped(zero - speed, zero, t.of.lead);
    const Int3 on = takes ? zero : t.of.step + clamped(speed, zero, t.of.lead);
    Int3 low = greater(centre - back, zero - t.of.overhang);
    Int3 high = lesser(centre + on, t.of.last + t.of.overhang);
    if (glance) {
        const Int3 ahead = clamped(centre + speed, low, high);
        low = greater(ahead - t.each(GLANCE), low), high = lesser(ahead + t.each(GLANCE), high);
    }
    t.centre = centre, t.low = low, t.high = high, t.origin = low - t.each(1);
    t.shape = high - low + t.each(2) + Int3{1, 1, 1};
    t.size = t.shape + t.of.window - Int3{1, 1, 1};
}

DEVICE void learn(const Target& t, LookPeak placed, bool keeps, bool blends) {
    const int slot = KEYS + int(t.notes[KEY_COUNT]), ndim = t.of.ndim;
    const int key = slot < LOOKS ? slot : LOOKS - RENEWED_KEYS + (slot - LOOKS) % RENEWED_KEYS;
    ROLLED for (int pass = 0; pass < 3; ++pass) {
        if (pass == 1 ? !keeps : pass == 2 && !blends) continue;
        const int look = pass == 0 ? RECENT : pass == 1 ? key : ADAPTED;
        const float* window = t.patch + ravel(placed.index - t.origin, t.size);
        const float rate = pass == 2 ? t.of.adapt : 1;
        if (pass == 2) {
            float *old = t.look(ADAPTED), *fresh = t.look(RECENT);
            ROLLED for (int i = threadIdx.x; i < t.of.channels * volume(t.padded());
                 i += blockDim.x)
                if (!isnan(fresh[i])) old[i] += rate * (fresh[i] - old[i]);
            window = old;
            __syncthreads();
        }
        const bool holes = keep(t, window, pass == 2 ? t.padded() : t.size, t.look(look));
        if (threadIdx.x == 0) {
            const Offset old = load(offset_of(t, look), ndim);
            store(offset_of(t, look), ndim, {0, 0, 0},
                  moved(old, rate, moved(placed.rest, -1, old)));
            offset_of(t, LOOKS)[look] = holes;
        }
    }
}

enum Progress { UNSURE, STOPPED, DONE };

DEVICE Progress follow_frame(Target& t, bool glance, double* row) {
    double* notes = t.notes;
    __syncthreads();
    if (threadIdx.x == 0) set_search_box(t, glance);
    __syncthreads();
    cut(t);
    Placing p = place(t, glance);

    const float seen = notes[SEEN], usual = notes[USUAL], habit = notes[HABIT];
    const int order = notes[ORDER];
    const bool wary = notes[WARY] > 0, absent = notes[ABSENT] > 0, measured = seen > 1;
    const float shortfall = 1 - fmax(p.held, p.adapted) / usual, drop = 1 - p.first.score / usual;
    const float leeway =
        float(HABIT_LEEWAY) * habit + float(EARLY_LEEWAY) / fmax(seen * seen, 4.0f);
    const float share = wary && measured ? RETURNS : STAYS;
    bool matched = p.placed.score >= share * usual && shortfall <= 1 - share + leeway;
    const bool suspect = measured && usual > float(COVER_USUAL) && drop > float(COVER_DROP) &&
                         (wary || shortfall > float(COVER_DROP) + leeway);
    bool covered = false;
    if (suspect) {
        const LookPeak half = best_half(t, p.first.index);
        covered = half.top && 1 - half.score / usual < float(INTACT_SHARE) * drop;
        if (covered) {
            p.placed = {p.first.score, half.top, half.index, half.rest};
            p.anchored = false, matched = drop <= float(1 - STAYS);
        }
    }
    matched = (matched || order == TAKE) && order != REFUSE;

    const Int3 index = p.placed.index, in_map = clamped(index, {0, 0, 0}, t.of.last);
    const double score = exact_score(t, in_map);
    const float best = p.placed.score;
    const bool inside = !apart(index, in_map), found = matched && inside && score >= t.of.min_score;
    matched = matched && (found || seen > 0);
    const bool learns = matched && inside && !covered;
    const bool usual_match = best >= fmax(float(DOUBT) * usual, 2 * usual - float(1 + GLANCE_LACK));
    const bool steady = shortfall <= habit + float(GLANCE_DROP) && !suspect;
    if (glance && !(found && p.placed.top && usual_match && steady)) return UNSURE;
    if (threadIdx.x == 0) {
        row[SCORE] = score, row[BEST] = best, row[ANCHORED] = p.anchored, row[TOP] = p.placed.top;
        row[OUTCOME] = t.is_spoilt ? SPOILT_FRAME
                       : found     ? FOUND
                       : !matched  ? MISSED
                       : inside    ? FOLLOWED
                                   : OUTSIDE;
        store(row + COLUMNS, t.of.ndim, index);
        store(row + COLUMNS + t.of.ndim, t.of.ndim, index, p.placed.rest);
    }
    const float expected = measured ? usual : seen > 0;
    const bool doubt = t.of.jumps && (best < float(DOUBT) * expected || !p.placed.top);
    if (t.is_spoilt || (order == NONE && (!found || absent || doubt))) return STOPPED;

    if (learns) learn(t, p.placed, p.novel, found && t.of.adapt > 0);
    __syncthreads();
    if (threadIdx.x == 0) {
        const bool went = matched && seen > 0 && !absent;
        store(notes + NOTES + t.of.ndim, t.of.ndim, went ? index - t.centre : Int3{0, 0, 0});
        if (matched) store(notes + NOTES, t.of.ndim, index);
        if (learns) {
            const bool copy = best > float(COPY) && (seen < 1 || p.own < float(COPY));
            const float count = copy ? fmax(seen, 1.0f) : fmax(seen + 1, 2.0f);
            const float rate = copy ? 0 : measured ? 1 / USUAL_FRAMES : 1;
            const float next = fmax(usual + rate * (best - usual), float(t.of.chance));
            const float lack = clip(1 - p.own / fmax(next, best), 0, 1);
            notes[SEEN] = count, notes[USUAL] = next, notes[KEY_COUNT] += p.novel;
            notes[HABIT] = habit + (lack - habit) / fmin(count, float(HABIT_FRAMES));
        }
        notes[ABSENT] = !found, notes[WARY] = !learns, notes[ORDER] = NONE, notes[FRAME] += 1;
    }
    return DONE;
}

// The rule needs over 128 registers. There is only one block to a target, so they are to be had.
#undef KERNEL
#define KERNEL extern "C" __global__ void __launch_bounds__(BLOCK, 1)

// `samples` and `rows` start at frame number `first`. `starts` has where each target's own frames
// start within one frame's flags, and `totals` each template's sum of weights.
KERNEL follow(const void* samples, Format format, const unsigned char* present, const Long* starts,
              const double* templates, const double* weights, const double* tapered,
              const double* totals, double* notes, float* looks, float* scratch, Long* origins,
              double* rows, Following of, Long first, int stop) {
    __shared__ Target t;
    const Long k = blockIdx.x;
    if (threadIdx.x == 0) {
        t.of = of, t.format = format, t.samples = samples, t.present = present, t.is_spoilt = 0;
        const Long look_size = of.channels * volume(t.padded());
        t.exact = templates + k * look_size, t.looks = looks + k * LOOKS * look_size;
        t.weights = weights + k * of.weights_stride, t.total = totals[of.weights_stride ? k : 0];
        t.tapered = tapered + k * of.weights_stride;
        t.notes = notes + k * (NOTES + (2 + LOOKS) * of.ndim + LOOKS);
        t.patch = scratch + k * (of.patch_size + (KEYS + 1) * of.map_size);
        t.maps = t.patch + of.patch_size, t.origins = origins + k * of.channels;
    }
    ROLLED for (Progress last = DONE; last != STOPPED;) {
        __syncthreads();
        const Long frame = Long(t.notes[FRAME]) - first;
        if (frame >= stop) break;
        if (threadIdx.x == 0) t.start = frame * of.frame_stride + starts[k];
        const bool glance = last == DONE && t.notes[ORDER] == NONE && t.notes[SEEN] > 1 &&
                            t.notes[ABSENT] + t.notes[WARY] == 0;
        last = follow_frame(t, glance, rows + (frame * of.targets + k) * (COLUMNS + 2 * of.ndim));
    }
}
