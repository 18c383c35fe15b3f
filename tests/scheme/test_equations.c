/* What the audit is told of a lattice share must be true, or its attacks would fail for nothing. */
#include <math.h>

#include "lattice_rig.h"
#include "scheme/lattice/sampler.h"

typedef struct witness {
    const lattice_rig *rig;
    int32_t secret[DK_MOST_DEGREE];
    size_t seen;
} witness;

static bool check_equation(void *user, const dk_pad_equation *equation) {
    witness *w = user;
    const lattice_rig *r = w->rig;
    if (w->seen++ % 37)
        return w->seen < 20000;
    const size_t channels = (size_t)r->conv.in_c, element = equation->element;
    const size_t length = r->layer.items_per_input * dk_conv_inputs(&r->layer.sent);
    const size_t input = element / length;
    const ptrdiff_t pixel = dk_scheme_lattice.source_pixel(&r->layer, element % length / channels);
    int64_t rest = r->request[element];
    if (pixel >= 0)
        rest -= lrintf(r->clear[input].values[(size_t)pixel * channels + element % channels] *
                       r->round.scales[input]);
    for (size_t i = 0; i < equation->unknowns; i++)
        rest -= (int64_t)equation->factors[i] * w->secret[i];
    require(plain_residue(rest + DK_LARGEST_ERROR) <= 2 * DK_LARGEST_ERROR);
    return true;
}

static void check_case(dk_conv conv, bool isolate, bool one_row) {
    lattice_rig *r = lattice_new(conv, 2);
    r->policy.isolate = isolate;
    r->policy.rows = one_row ? DK_ROWS_ONE : DK_ROWS_MANY;
    lattice_load(r);
    require(lattice_table(r)->tiling.folded == one_row);
    lattice_blind(r);
    witness w = {.rig = r};
    lattice_secret(r, 0, w.secret);
    assert_ok(dk_scheme_lattice.pad_equations(&r->round, check_equation, &w));
    require(w.seen > 0);
    lattice_free(r);
}

static void a_share_is_its_input_and_its_equation_and_an_error(void **state) {
    (void)state;
    for (size_t i = 0; i < 2 * conv_case_count; i++)
        check_case(conv_cases[i / 2].conv, i % 2, false);
    check_case(square_conv(100, 7, 2, 3, 2, 1), false, false);
    check_case(dk_conv_dense(1024, 8), true, true);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_share_is_its_input_and_its_equation_and_an_error),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
