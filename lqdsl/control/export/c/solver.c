/* ---- The solver ----
 *
 * A dual active-set method, for the moves nearest to the optimum that meet every condition. With the gradients of the
 * active conditions as the rows of A:
 *
 *     moves = optimum - A' multipliers,    multipliers >= 0,    R'R = AA' for an upper triangular R.
 *
 * An iteration adds the condition that is missed most, or drops one. The active set and R last from step to step, so a
 * step that runs out of iterations leaves its progress to the next.
 *
 * A limit that may be exceeded at a price has multipliers of at most that price. One that reaches it is marked as
 * exceeded: its force stays, and the condition turns round, so that adding it again takes force away.
 */

typedef enum { SOLVED, STARTS_OUTSIDE, INFEASIBLE, STALLED, CAPPED } outcome;

enum { POLISHES = 3 }; /* in a row, before the solver counts as stalled */

static int spend_iteration(mpc_workspace *work)
{
    return work->iterations < work->max_iterations ? ++work->iterations : 0;
}

/* -- Conditions -- */

static inline int yields(const mpc_workspace *work, const run_table *run)
{
    return (SOFTENED && run->kind == SOFT_LIMIT) || (RECOVERS && run->kind == STATE_LIMIT && work->recovering);
}

static inline int slot_of(mpc_condition c)
{
    return RUNS[c.run].slot + (c.stage - RUNS[c.run].first) * RUNS[c.run].rows + c.row;
}

static inline int is_exceeded(const mpc_workspace *work, mpc_condition c)
{
    return (SOFTENED || RECOVERS) && work->exceeded[slot_of(c)] >> c.side & 1;
}

static void turn_round(mpc_workspace *work, mpc_condition c)
{
    if (SOFTENED || RECOVERS) work->exceeded[slot_of(c)] ^= (unsigned char)(1 << c.side);
}

/* The most that the multiplier of a condition that yields may be. */
static real price_of(const mpc_workspace *work, mpc_condition c)
{
    const run_table *run = &RUNS[c.run];
    return ROWS[run->row + c.row].price * (run->kind == SOFT_LIMIT ? 1 : work->urgency);
}

static inline real sign_of(const mpc_workspace *work, mpc_condition c)
{
    return c.side == is_exceeded(work, c) ? 1 : -1;
}

/* How far the plan is beyond what the solver aims for, which is one tolerance inside what scan() asks. */
static inline real miss_of(const mpc_workspace *work, mpc_condition c)
{
    const run_table *run = &RUNS[c.run];
    real miss = excess(work, run, c.stage, c.row, c.side, row_value(run, c.stage, c.row, work->plan));
    if (!SOFTENED || run->kind != SOFT_LIMIT) {
        miss += CAUTION * period_at(run, c.stage)->share * work->rounding[run->limit];
        miss += cushion(work, run, c.stage, ROWS[run->row + c.row].phase);
        miss += work->looseness * work->tolerance[run->limit];
    }
    return is_exceeded(work, c) ? -miss : miss;
}

static inline int resolvable(const mpc_workspace *work, mpc_condition c, real miss)
{
    return !(miss <= work->looseness * work->tolerance[RUNS[c.run].limit]);
}

/* Add a multiple of the condition's row to the rows for a backward sweep. */
static inline void push(mpc_workspace *work, mpc_condition c, real force)
{
    const real *normal = NORMALS[ROWS[RUNS[c.run].row + c.row].normal];
    real *g = work->sweep + c.stage * WIDTH;
    force *= sign_of(work, c);
    UNROLLED for (int i = 0; i < WIDTH; i++) g[i] += force * normal[i];
}

/* For the limits that yield, what scan() does for the others. If `found` is NULL, push the exceeded ones instead. */
static void scan_yielding(mpc_workspace *work, findings *found)
{
    for (int r = 0; (SOFTENED || RECOVERS) && r < RUN_COUNT; r++) {
        const run_table *run = &RUNS[r];
        for (int k = run->first; yields(work, run) && k < run->end; k++) {
            for (int i = 0; i < 2 * run->rows; i++) {
                const mpc_condition c = {(unsigned short)r, (unsigned short)k, (unsigned short)(i / 2), (short)(i % 2)};
                if (is_fixed(work, run, k, c.row)) continue;
                if (!found) {
                    if (is_exceeded(work, c)) push(work, c, -price_of(work, c));
                    continue;
                }
                const real miss = miss_of(work, c);
                if (resolvable(work, c, miss)) note_miss(found, r, k, c.row, c.side, miss * period_at(run, k)->weight);
            }
        }
    }
}

/* -- The active set and its factor -- */

/* R is packed by columns, each with the reciprocal of its diagonal entry. */
static inline real *column(mpc_workspace *work, int c) { return work->factor + c * (c + 1) / 2; }

/* y = inverse(R') y */
static void solve_lower(mpc_workspace *work, real *y)
{
    for (int c = 0; c < work->active_count; c++) y[c] = (y[c] - dot(column(work, c), y, c)) * column(work, c)[c];
}

/* y = inverse(R) y */
static void solve_upper(mpc_workspace *work, real *restrict y)
{
    for (int c = work->active_count - 1; c >= 0; c--) {
        const real *entries = column(work, c), last = y[c] * entries[c];
        for (int i = 0; i < c; i++) y[i] -= last * entries[i];
        y[c] = last;
    }
}

/* How many stages the active conditions reach. */
static int reach(const mpc_workspace *work)
{
    int stages = 0;
    for (int c = 0; c < work->active_count; c++) {
        if (work->active[c].stage >= stages) stages = work->active[c].stage + 1;
    }
    return stages;
}

/* moves -= A' forces */
static void apply_forces(mpc_workspace *work, const real *forces, real *moves)
{
    const int stages = reach(work);
    clear_sweep(work, stages);
    for (int c = 0; c < work->active_count; c++) push(work, work->active[c], forces[c]);
    backward(work, stages, moves);
}

static inline void rotate(real *pair, real cosine, real sine)
{
    const real first = pair[0];
    pair[0] = cosine * first + sine * pair[1];
    pair[1] = cosine * pair[1] - sine * first;
}

/* Givens rotations make R triangular again, and turn work->projection with it. */
static void drop(mpc_workspace *work, int dropped)
{
    real *cosines = work->scratch, *sines = work->sines;
    for (int c = dropped + 1; c < work->active_count; c++) {
        real *entries = column(work, c);
        for (int i = dropped; i < c - 1; i++) rotate(entries + i, cosines[i], sines[i]);
        const real above = entries[c - 1], diagonal = 1 / entries[c];
        entries[c - 1] = 1 / SQRT(above * above + diagonal * diagonal);
        cosines[c - 1] = above * entries[c - 1];
        sines[c - 1] = diagonal * entries[c - 1];
        memcpy(column(work, c - 1), entries, (size_t)c * sizeof(real));
        rotate(work->projection + c - 1, cosines[c - 1], sines[c - 1]);
        work->active[c - 1] = work->active[c];
        work->multipliers[c - 1] = work->multipliers[c];
    }
    work->active_count--;
}

static void forget_active_set(mpc_workspace *work)
{
    work->active_count = 0;
    memset(work->exceeded, 0, sizeof work->exceeded);
}

/* Put each active condition's miss in work->projection, and say whether one of them is too large. */
static int find_misses(mpc_workspace *work)
{
    int drifted = 0;
    for (int c = 0; c < work->active_count; c++) {
        work->projection[c] = miss_of(work, work->active[c]);
        drifted |= resolvable(work, work->active[c], 2 * FABS(work->projection[c]));
    }
    return drifted;
}

/* -- Iterations -- */

/* For new data, find the multipliers of the active set. Drop the conditions whose multipliers leave their range. */
static int resume(mpc_workspace *work)
{
    int fresh = 1;
    for (;;) {
        if (fresh) {
            memcpy(work->moves, work->optimum, sizeof work->moves);
            if (SOFTENED || (RECOVERS && work->recovering)) {
                clear_sweep(work, STAGES);
                scan_yielding(work, NULL);
                backward(work, STAGES, work->moves);
            }
            if (!work->active_count) return 1;
            forward(work, work->moves, 1, reach(work), work->plan);
            find_misses(work);
            solve_lower(work, work->projection);
        }
        memcpy(work->multipliers, work->projection, (size_t)work->active_count * sizeof(real));
        solve_upper(work, work->multipliers);
        int worst = -1;
        real farthest = 0;
        for (int c = 0; c < work->active_count; c++) {
            const mpc_condition own = work->active[c];
            real outside = -work->multipliers[c];
            if (yields(work, &RUNS[own.run])) outside = larger(outside, work->multipliers[c] - price_of(work, own));
            if (outside > farthest) farthest = outside, worst = c;
        }
        if (worst < 0) break;
        if (!spend_iteration(work)) return 0;
        fresh = work->multipliers[worst] > 0;
        if (fresh) turn_round(work, work->active[worst]);
        drop(work, worst);
    }
    apply_forces(work, work->multipliers, work->moves);
    return 1;
}

/* Rounding has taken the plan off its active conditions, by work->projection. Put it back. */
static void polish(mpc_workspace *work)
{
    solve_lower(work, work->projection);
    solve_upper(work, work->projection);
    apply_forces(work, work->projection, work->moves);
    for (int c = 0; c < work->active_count; c++) {
        work->multipliers[c] = larger(work->multipliers[c] + work->projection[c], 0);
    }
}

/* work->direction = the gradient of the condition, less A' work->exchange. It returns its squared length. */
static real find_direction(mpc_workspace *work, mpc_condition added, int count)
{
    const int reached = count ? reach(work) : 0, stages = reached > added.stage ? reached : added.stage + 1;
    clear_sweep(work, stages);
    push(work, added, -1);
    for (int c = 0; c < count; c++) push(work, work->active[c], work->exchange[c]);
    memset(work->direction, 0, sizeof work->direction);
    backward(work, stages, work->direction);
    return dot(work->direction, work->direction, MPC_MOVES);
}

/* Take out of work->direction what lies along the active gradients. It returns the squared length of the rest. */
static real orthogonalise(mpc_workspace *work)
{
    real *along = work->scratch;
    forward(work, work->direction, 0, reach(work), work->sweep);
    for (int c = 0; c < work->active_count; c++) {
        const mpc_condition own = work->active[c];
        along[c] = sign_of(work, own) * row_value(&RUNS[own.run], own.stage, own.row, work->sweep);
    }
    solve_lower(work, along);
    for (int c = 0; c < work->active_count; c++) work->projection[c] += along[c];
    solve_upper(work, along);
    for (int c = 0; c < work->active_count; c++) work->exchange[c] += along[c];
    apply_forces(work, along, work->direction);
    return dot(work->direction, work->direction, MPC_MOVES);
}

/* Raise the multiplier of a missed condition until it is met, or is at its price. Drop those that block the way. */
static outcome add(mpc_workspace *work, mpc_condition added)
{
    const real whole = find_direction(work, added, 0);
    real miss = miss_of(work, added), multiplier = 0, rest = whole;
    memset(work->projection, 0, (size_t)work->active_count * sizeof(real));
    memset(work->exchange, 0, (size_t)work->active_count * sizeof(real));
    if (work->active_count) rest = orthogonalise(work);
    if (work->active_count && rest < CANCELLED * whole) rest = orthogonalise(work);
    for (;;) {
        enum { NONE = -3, MET = -2, AT_PRICE = -1 };
        int stop = work->active_count < MPC_RANK && rest > DEPENDENT * whole ? MET : NONE; /* or the one that blocks */
        real length = stop == MET ? larger(miss, 0) / rest : 0;
        if (yields(work, &RUNS[added.run]) && (stop == NONE || price_of(work, added) - multiplier < length)) {
            stop = AT_PRICE, length = price_of(work, added) - multiplier;
        }
        for (int c = 0; c < work->active_count; c++) {
            real rate = work->exchange[c], left = work->multipliers[c];
            if (rate < 0 && yields(work, &RUNS[work->active[c].run])) { /* it rises towards its price */
                rate = -rate, left = price_of(work, work->active[c]) - left;
            }
            if (rate > 0 && (stop == NONE || left < length * rate)) stop = c, length = larger(left, 0) / rate;
        }
        if (stop == NONE) return INFEASIBLE;
        for (int i = 0; i < MPC_MOVES; i++) work->moves[i] -= length * work->direction[i];
        for (int c = 0; c < work->active_count; c++) work->multipliers[c] -= length * work->exchange[c];
        multiplier += length;
        miss -= length * rest;
        if (stop == MET) break;
        if (stop == AT_PRICE) {
            turn_round(work, added);
            return SOLVED;
        }
        if (work->exchange[stop] < 0) turn_round(work, work->active[stop]);
        drop(work, stop);
        if (!spend_iteration(work)) return CAPPED;
        memcpy(work->exchange, work->projection, (size_t)work->active_count * sizeof(real));
        solve_upper(work, work->exchange);
        rest = find_direction(work, added, work->active_count);
    }
    const int last = work->active_count++;
    memcpy(column(work, last), work->projection, (size_t)last * sizeof(real));
    column(work, last)[last] = 1 / SQRT(rest);
    work->active[last] = added;
    work->multipliers[last] = multiplier;
    return SOLVED;
}

/* Unless work->recovering is set, SOLVED means that work->plan has passed the check: that is the last scan. */
static outcome solve(mpc_workspace *work)
{
    if (!resume(work)) return CAPPED;
    for (int polishes = 0;;) {
        forward(work, work->moves, 1, STAGES, work->plan);
        if (find_misses(work) && work->iterations < work->max_iterations) {
            if (++polishes > POLISHES) return STALLED;
            work->iterations++;
            polish(work);
            continue;
        }
        polishes = 0;
        findings found = scan(work, RECOVERS && work->recovering ? INPUT_LIMIT : STATE_LIMIT, STAGES, CAUTION);
        scan_yielding(work, &found);
        if (!found.missed && fits(work, STAGES)) return found.starts_outside ? STARTS_OUTSIDE : SOLVED;
        if (!spend_iteration(work)) return CAPPED;
        if (found.missed) {
            const outcome result = add(work, found.worst);
            if (result != SOLVED) return result;
        } else {
            if (!cover(work, work->plan, STAGES)) return STALLED;
            find_margins(work);
            if (!resume(work)) return CAPPED;
        }
    }
}
