#include "mpc.h"

#include <math.h>
#include <stdint.h>
#include <string.h>

#include "layout.h"
#include "tables.h"
#include "sweeps.c"
#include "check.c"
#include "solver.c"

/* ---- A step ---- */

/* The surprise of a measurement, against the prior [x; the remembered controls]. */
static void find_surprise(const real *y, const real *x, const real *s, real *surprise)
{
    for (int i = 0; i < MPC_MEASUREMENTS; i++) {
        const real *row = SENSOR[i];
        surprise[i] = y[i] - dot(row, x, MPC_STATES) - dot(row + MPC_STATES, s + MPC_STATES, N - MPC_STATES) - row[N];
    }
}

/* Correct the prior in work->start by a measurement. */
static void observe(mpc_workspace *work, const real *y)
{
    real *s = work->start, surprise[MPC_MEASUREMENTS];
    if (!OBSERVER) {
        memcpy(s, y, MPC_MEASUREMENTS * sizeof(real));
        return;
    }
    find_surprise(y, s, s, surprise);
    for (int i = 0; (work->started || !DIRECT) && i < MPC_MEASUREMENTS; i++) {
        const real *bound = SURPRISES[i]; /* on [the sizes; 1; fade] */
        work->consistent &= FABS(surprise[i]) <= dot(bound, work->size, WIDTH + 1) + work->fade * bound[WIDTH + 1];
    }
    if (DIRECT) { /* one measurement settles the state, and the prior would only add its rounding */
        memset(s, 0, MPC_STATES * sizeof(real));
        find_surprise(y, s, s, surprise);
    }
    for (int i = 0; i < MPC_STATES; i++) s[i] += dot(OBSERVER_GAIN[i], surprise, MPC_MEASUREMENTS);
}

/* A second estimate, of [x; a constant disturbance], nudges the control that the cost prefers.
 * `before` is the first stage of the last step. */
static void estimate_offsets(mpc_workspace *work, const real *y, const real *before)
{
    real q[MPC_OFFSETS] = {0}, surprise[MPC_MEASUREMENTS];
    if (work->started) {
        for (int i = 0; i < MPC_OFFSETS; i++) {
            const real *row = OFFSET_FLOW[i];
            q[i] = dot(row, work->offsets, MPC_OFFSETS) + row[MPC_OFFSETS + WIDTH - MPC_STATES];
            q[i] += dot(row + MPC_OFFSETS, before + MPC_STATES, WIDTH - MPC_STATES);
        }
        find_surprise(y, q, work->start, surprise);
        for (int i = 0; i < MPC_OFFSETS; i++) q[i] += dot(OFFSET_GAIN[i], surprise, MPC_MEASUREMENTS);
    } else {
        memcpy(q, work->start, MPC_STATES * sizeof(real));
    }
    memcpy(work->offsets, q, sizeof q);
    for (int i = 0; i < M; i++) {
        const real *row = OFFSET_TARGET[i];
        work->theta[MPC_THETA - M + i] = dot(row, work->start, MPC_STATES) + dot(row + MPC_STATES, q, MPC_OFFSETS);
    }
}

static int sizes_differ(const real *a, const real *b)
{
    int differ = 0;
    for (int i = 0; i < WIDTH; i++) differ |= magnitude(a[i]) != magnitude(b[i]);
    return differ;
}

/* From the last step, the measurement and the parameters, all that this step's problem depends on. */
static void prepare(mpc_workspace *work, const real *y, const mpc_parameters *values)
{
    real before[WIDTH], sizes[WIDTH + 1];
    const int choosing = FREE && !work->continuing;
    memcpy(sizes, work->size, sizeof sizes);
    memcpy(before, work->start, N * sizeof(real));
    memcpy(before + N, work->applied, M * sizeof(real));
    if (work->started) {
        if (OBSERVER) cover(work, before, 1);
        advance(0, before, work->start);
    } else { /* a control that is known has been applied for a while */
        memcpy(work->start, work->estimate, sizeof work->estimate);
        for (int i = 0; work->continuing && i < MEMORY * M; i++) work->start[MEMORY_AT + i] = work->applied[i % M];
    }
    observe(work, y);
    if (OFFSET_FREE) estimate_offsets(work, y, before);
    if (choosing != work->choosing) forget_active_set(work);
    work->choosing = choosing;

    /* Sizes shrink again when the plans do, unless an observer still carries the rounding of the large ones. */
    if ((!OBSERVER || DIRECT) && sizes_differ(work->size, LEAST_SIZES)) {
        memcpy(work->size, LEAST_SIZES, sizeof work->size);
        if (work->periods_left) cover(work, work->plan, STAGES);
    }
    cover(work, work->start, 1);
    if (sizes_differ(sizes, work->size)) find_margins(work);

    memcpy(work->theta + 1, values, PARAMETERS * sizeof(real));
    memcpy(work->theta + 1 + PARAMETERS, work->start, N * sizeof(real));
    if (TERM_COUNT) find_shifts(work);
    if (PULL_COUNT) find_optimum(work);
}

/* Solve with wide cushions, and with narrower ones if those leave no room. A stalled solver gets a wider tolerance. */
static outcome solve_patiently(mpc_workspace *work)
{
    work->ramp = work->looseness = 1;
    for (int narrowings = 0, stalls = 0;;) {
        const outcome result = solve(work);
        if (result == CAPPED && narrowings) return INFEASIBLE; /* or else a low cap would never let a recovery start */
        if (result != INFEASIBLE && result != STALLED) return result;
        if (result == INFEASIBLE || stalls) forget_active_set(work);
        if (result == INFEASIBLE ? ++narrowings > 2 : ++stalls > 3) return result;
        if (!spend_iteration(work)) return result;
        if (result == INFEASIBLE) work->ramp = narrowings == 1 ? (real)0.125 : 0;
        else work->looseness *= 4;
    }
}

/* Let the states' limits yield, at a price far above the cost of any move that the step may need. */
static outcome recover(mpc_workspace *work)
{
    work->recovering = 1;
    forward(work, work->optimum, 1, STAGES, work->plan);
    const findings found = scan(work, STATE_LIMIT, STAGES, 1);
    work->urgency = URGENCY * (TYPICAL_MOVE + found.distance);
    return solve_patiently(work);
}

/* The kept plan under the tube's feedback, from this step's start, if that passes the check. */
static int falls_back(mpc_workspace *work)
{
    if (work->periods_left <= MEMORY) return 0;
    real *z = work->plan;
    memcpy(z, work->start, N * sizeof(real));
    for (int k = 0; k < STAGES; k++, z += WIDTH) {
        apply_feedback(z, work->kept + (k < HORIZON ? k : HORIZON) * M);
        if (k + 1 < STAGES) advance(k, z, z + WIDTH);
    }
    return passes(work, TERMINAL ? STAGES : work->periods_left, 1);
}

/* Keep a plan that passed the check. With a terminal set its last sums hold for ever. */
static void keep(mpc_workspace *work)
{
    for (int k = 0; k < HORIZON; k++) find_sums(work->plan + k * WIDTH, work->kept + k * M);
    memcpy(work->kept + HORIZON * M, work->plan + STAGES * WIDTH, M * sizeof(real));
    work->periods_left = HORIZON;
}

/* Make the first control of an unchecked plan finite, and project it on the inputs' limits: on those of rates last. */
static void clip(mpc_workspace *work)
{
    enum { ROUNDS = 3, PASSES = 7 }; /* a box needs one pass; each round finds the digits that the last one lost */
    real *z = work->plan, misses[CLIP_COUNT + 1];
    if (!moderate(z, (MEMORY < HORIZON ? MEMORY + 1 : HORIZON + 1) * WIDTH)) {
        forget_active_set(work);
        memset(work->moves, 0, sizeof work->moves);
        forward(work, work->moves, 1, STAGES, z);
    }
    work->ramp = 0;
    for (int turn = 0; turn < ROUNDS; turn++) {
        real change[M] = {0};
        for (int c = 0; c < CLIP_COUNT; c++) misses[c] = miss_of(work, CLIPS[c].condition);
        for (int pass = 0; pass < PASSES; pass++) {
            for (int c = 0; c < CLIP_COUNT; c++) {
                const real *normal = CLIPS[c].normal;
                const real step = larger(misses[c] + dot(normal, change, M), 0) / dot(normal, normal, M);
                for (int i = 0; i < M; i++) change[i] -= step * normal[i];
            }
        }
        for (int i = 0; i < M; i++) z[N + i] += change[i];
        for (int k = 0; k < MEMORY && k < HORIZON; k++) advance(k, z + k * WIDTH, z + (k + 1) * WIDTH);
    }
}

/* Leave the best plan in work->plan, and say what is known of it. */
static mpc_status decide(mpc_workspace *work)
{
    const int unfinished = RECOVERS && work->recovering; /* a recovery that the last step had no time for */
    const outcome result = unfinished ? INFEASIBLE : solve_patiently(work);
    if (result != SOLVED) {
        if (falls_back(work)) return MPC_FALLBACK;
        const int recovers = RECOVERS && (result == INFEASIBLE || result == STALLED);
        const int capped = recovers && recover(work) == CAPPED;
        forward(work, work->moves, 1, STAGES, work->plan);
        const int passed = passes(work, STAGES, CAUTION);
        if (recovers && (passed || !capped)) {
            work->recovering = 0;
            forget_active_set(work);
        }
        if (!passed) {
            work->periods_left = 0;
            clip(work);
            return MPC_NO_PLAN;
        }
    }
    keep(work);
    return MPC_GUARANTEED;
}

void mpc_init(mpc_workspace *work)
{
    memset(work, 0, sizeof *work);
    work->max_iterations = MPC_ITERATIONS;
    work->consistent = 1;
    work->theta[0] = work->fade = work->looseness = 1;
    memcpy(work->start, FIRST_STATE, sizeof FIRST_STATE);
    memcpy(work->estimate, FIRST_STATE, sizeof work->estimate);
    memcpy(work->kept, SHIPPED_SUMS, sizeof SHIPPED_SUMS);
    work->periods_left = SHIPPED ? HORIZON : 0;
    memcpy(work->size, LEAST_SIZES, sizeof work->size);
    find_margins(work);
}

mpc_status mpc_step(mpc_workspace *work, const mpc_real *y, const mpc_parameters *values, mpc_real *u)
{
    if (!values) values = &mpc_defaults;
    int valid = moderate(y, MPC_MEASUREMENTS) && moderate(work->applied, M);
    valid &= work->started || moderate(work->estimate, MPC_STATES);
    for (int i = 0; i < PARAMETERS; i++) {
        real value;
        memcpy(&value, (const char *)values + (size_t)i * sizeof value, sizeof value);
        valid &= moderate(&value, 1);
    }
    if (!valid) return MPC_BAD_INPUT;

    work->iterations = 0;
    prepare(work, y, values);
    const mpc_status status = decide(work);

    memcpy(work->start, work->plan, N * sizeof(real));
    memcpy(work->estimate, work->plan, sizeof work->estimate);
    memcpy(work->applied, work->plan + N, sizeof work->applied);
    memcpy(u, work->applied, sizeof work->applied);
    memmove(work->kept, work->kept + M, HORIZON * M * sizeof(real));
    if (!TERMINAL && work->periods_left) work->periods_left--;
    work->fade = larger(work->fade * DECAY, (real)1e-15);
    work->started = work->continuing = 1;
    return work->consistent || EXACT_STATE ? status : MPC_NO_PLAN;
}
