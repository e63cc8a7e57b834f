/* What a stage knows of the instances in its lanes, and the best answer so far for each. */
#ifndef QPJAX_ANSWER_H
#define QPJAX_ANSWER_H

#include "certificates.h"

typedef struct {
    Problem problem;
    Verifier verifier;
    Options options;
    Point proposal, answer;
    mask open;
    real status, iterations, value, gap;
    real rounds;    /* The iterations that were block pivots. */
    real shortfall; /* Of an unsolved answer: its worst violation, or if it has none, below zero. */
} Attempt;

static void settle(Attempt *attempt, mask lanes, int status)
{
    attempt->status = choose(lanes & attempt->open, splat(status), attempt->status);
    attempt->open &= ~lanes;
}

static mask spent(const Attempt *attempt)
{
    return attempt->open & (attempt->iterations >= iterations_allowed(&attempt->options));
}

static real worst_violation(const Problem *problem, const real *values)
{
    real worst = ZERO;
    for (int i = problem->n; i < problem->count; i++)
        if (!is_factor(problem, i))
            worst = greater(worst,
                            greater(values[i] - problem->upper[i], problem->lower[i] - values[i]));
    return worst;
}

/* Verifies the proposal in these lanes. It becomes their answer even if it fails, since the next
 * stage may start from it. */
static Verdict submit(Attempt *attempt, mask lanes)
{
    const Problem *problem = &attempt->problem;
    const Point proposal = attempt->proposal, answer = attempt->answer;
    lanes &= attempt->open;
    Verdict verdict = verify(&attempt->verifier, problem, proposal, &attempt->options, lanes);
    for (int j = 0; j < problem->n; j++)
        answer.value[j] = choose(lanes, proposal.value[j], answer.value[j]);
    for (int i = 0; i < problem->kept; i++)
        answer.multiplier[i] = choose(lanes, proposal.multiplier[i], answer.multiplier[i]);
    attempt->value = choose(lanes, verdict.value, attempt->value);
    attempt->gap =
        choose(lanes, choose(verdict.feasible, verdict.gap, splat(HUGE_VAL)), attempt->gap);
    settle(attempt, verdict.solved, SOLVED);
    if (LANES == 1 && any(lanes & attempt->open))
        attempt->shortfall = choose(verdict.feasible, -1 / (1 + verdict.gap),
                                    worst_violation(problem, proposal.value));
    return verdict;
}

/* For a proposal that should be exact. Terms that should all be zero allow no error at all, so if
 * it fails, it is tried again with its rounding errors set to zero, and then what the tilt has
 * moved. */
static Verdict submit_exact(Attempt *attempt, const Units *units, mask lanes)
{
    Verdict verdict = submit(attempt, lanes);
    real *v = attempt->proposal.value, *y = attempt->proposal.multiplier;
    for (double noise = NOISE; noise < 1e-8 && any(lanes & attempt->open); noise *= 1e3) {
        mask changed = NONE;
        for (int i = 0; i < attempt->problem.kept; i++) {
            mask no_value = absolute(v[i]) <= noise * at(units->value, i);
            mask no_multiplier = absolute(y[i]) * at(units->value, i) <= noise * units->objective;
            changed |=
                i < attempt->problem.n ? no_value & (v[i] != 0) : no_multiplier & (y[i] != 0);
            v[i] = only(~no_value, v[i]);
            y[i] = only(~no_multiplier, y[i]);
        }
        if (any(lanes & changed & attempt->open))
            verdict.feasible |= submit(attempt, lanes & changed).feasible;
    }
    return verdict;
}

#endif
