/* Rounds and tables of `lattice`, against plain convolutions and plain polynomials. */
#include <math.h>
#include <unistd.h>

#include "lattice_rig.h"
#include "scheme/lattice/sampler.h"
#include "scheme/rounding.h"

typedef struct sized_case {
    dk_conv conv;
    size_t items;
} sized_case;

/* Each takes several blocks, in a way of its own. */
static const sized_case large_cases[] = {
    {{{70, 101, 70, 101, 3, 3, 1, 1, 1, 1, 1, 1}, 2, 3, 1}, 2},
    {{{7, 7, 7, 7, 3, 3, 1, 1, 1, 1, 1, 1}, 16, 16, 1}, 60},
    {{{120, 90, 60, 45, 7, 7, 2, 2, 1, 1, 3, 3}, 1, 2, 1}, 2},
    {{{47, 59, 47, 59, 1, 1, 1, 1, 1, 1, 0, 0}, 3, 16, 1}, 3},
    {{{30, 50, 15, 25, 1, 1, 2, 2, 1, 1, 0, 0}, 4, 3, 1}, 9},
    {{{40, 44, 10, 11, 4, 4, 4, 4, 1, 1, 0, 0}, 1, 5, 1}, 30},
    {{{40, 40, 40, 40, 3, 3, 1, 1, 36, 36, 36, 36}, 1, 2, 1}, 2},
    {{{1, 9000, 1, 9000, 1, 9, 1, 1, 1, 1, 0, 4}, 1, 2, 1}, 1},
    {{{1, 5000, 1, 2000, 1, 2, 1, 1, 1, 3000, 0, 0}, 1, 1, 1}, 3},
    {{{1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 0, 0}, 5, 33, 1}, 3000},
    {{{1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 0, 0}, 784, 3, 1}, 25},
    {{{2, 16, 2, 16, 3, 3, 1, 1, 1, 1, 1, 1}, 272, 1, 1}, 8},
};

static lattice_rig *ready(lattice_rig *r) {
    r->policy.rows = r->items < 100 ? DK_ROWS_ONE : DK_ROWS_FEW;
    lattice_load(r);
    require(r->layer.lacks_table && lattice_fetch(r));
    return r;
}

static bool passes(lattice_rig *r) {
    bool passed = false;
    assert_ok(lattice_unblind(r, &passed));
    return passed;
}

static int32_t rounded_input(const lattice_rig *r, size_t item, size_t at) {
    const float balance = r->balance ? r->balance[at % (size_t)r->conv.in_c] : 1;
    return (int32_t)lrintf(r->inputs[item * r->in + at] * balance * r->round.scales[item]);
}

/* A result is the product of the rounded input, plus that of errors of a known size. */
static void check_results(const lattice_rig *r) {
    DK_AUTO_FREE uint32_t *input = dk_alloc(r->in, sizeof *input);
    DK_AUTO_FREE uint32_t *right = dk_alloc(r->out, sizeof *right);
    require(input && right);
    for (size_t item = 0; item < r->items; item++) {
        for (size_t i = 0; i < r->in; i++)
            input[i] = plain_residue(rounded_input(r, item, i));
        reference_conv_modular(&r->conv, r->rounded, input, right);
        for (size_t i = 0; i < r->out; i++)
            require(fabs((double)r->results[item * r->out + i] - dk_centred(right[i])) <
                    8 * DK_ERROR_DEVIATION * dk_scheme_lattice.weight_norm);
    }
}

static void check_case(dk_conv conv, size_t items, size_t variant) {
    lattice_rig *r = lattice_new(conv, items);
    r->policy.isolate = variant % 4 == 1;
    r->policy.streamed = variant % 4 == 2;
    r->policy.verify = variant % 7 == 3 ? DK_VERIFY_NONE : DK_VERIFY_FREIVALDS;
    lattice_blind(ready(r));
    require(passes(r));
    check_results(r);
    lattice_free(r);
}

static void every_geometry_is_computed(void **state) {
    (void)state;
    for (dk_isa isa = DK_ISA_PORTABLE; isa <= DK_ISA_AVX512; isa++) {
        dk_isa_limit(isa);
        for (size_t i = 0; i < conv_case_count; i++)
            check_case(conv_cases[i].conv, 1 + (i + isa) % 3, i + isa);
        for (size_t i = 0; i < DK_COUNT(large_cases); i++)
            check_case(large_cases[i].conv, large_cases[i].items, i + isa);
    }
}

/* ---- What a worker sees ---- */

/* The rounded input at a pixel of a tile: the one that a tap of one of its outputs reads there. */
static int32_t expected_input(const lattice_rig *r, size_t tile, size_t at) {
    const dk_tiling *t = &lattice_table(r)->tiling;
    const dk_window *w = &r->conv.window;
    if (t->folded)
        return rounded_input(r, tile, at);
    const size_t channels = (size_t)r->conv.in_c;
    const size_t place[] = {at / channels / t->x.pixels, at / channels % t->x.pixels};
    const size_t index[] = {tile / t->x.tiles % t->y.tiles, tile % t->x.tiles};
    const dk_tile_axis *axes[] = {&t->y, &t->x};
    long source[2];
    for (size_t i = 0; i < 2; i++) {
        const long output = (long)(index[i] * axes[i]->outputs), pixel = (long)place[i];
        const dk_tile_axis *a = axes[i];
        source[i] =
            output * a->stride - a->pad +
            (a->gathered ? pixel / a->kernel * a->stride + pixel % a->kernel * a->dilation : pixel);
    }
    if (source[0] < 0 || source[0] >= w->in_h || source[1] < 0 || source[1] >= w->in_w)
        return 0;
    return rounded_input(r, tile / dk_item_tiles(t),
                         (size_t)(source[0] * w->in_w + source[1]) * channels + at % channels);
}

static int32_t *draw_basis(const lattice_rig *r) {
    const dk_tiling *t = &lattice_table(r)->tiling;
    const size_t terms = dk_bundles(dk_input_lanes(t)) * t->ring->rank,
                 term = t->ring->degree * DK_BUNDLE;
    int32_t *basis = dk_alloc(terms * term, sizeof *basis);
    require(basis);
    for (size_t i = 0; i < terms; i++) {
        assert_ok(dk_basis_draw(&r->lattice->basis, t->ring, i / t->ring->rank, i % t->ring->rank,
                                r->lattice->stream, basis + i * term));
        for (size_t other = 0; other < i; other++)
            assert_memory_not_equal(basis + i * term, basis + other * term, 64);
    }
    return basis;
}

/* Each secret is ternary, dense, and unlike all those before it. */
static int32_t *read_secrets(const lattice_rig *r, size_t blocks) {
    const dk_ring *ring = lattice_table(r)->tiling.ring;
    const size_t n = ring->degree;
    int32_t *secrets = dk_alloc(blocks * dk_ring_dimension(ring), sizeof *secrets);
    require(secrets);
    for (size_t block = 0; block < blocks; block++)
        lattice_secret(r, block, secrets + block * dk_ring_dimension(ring));
    for (const int32_t *s = secrets; s < secrets + blocks * dk_ring_dimension(ring); s += n) {
        double weight = 0;
        for (size_t i = 0; i < n; i++) {
            require(abs(s[i]) <= 1);
            weight += abs(s[i]);
        }
        assert_true(fabs(weight - (double)n * 2 / 3) < 7 * sqrt((double)n * 2 / 9));
        for (const int32_t *other = secrets; other < s; other += n)
            assert_memory_not_equal(s, other, n * sizeof *s);
    }
    return secrets;
}

/* Every element sent must be its input, plus an error, plus a coefficient that no other has. The
 * errors of the elements that are looked at come back in `errors`. */
static size_t take_apart(const lattice_rig *r, size_t step, double *errors) {
    const dk_tiling *t = &lattice_table(r)->tiling;
    const dk_lanes lanes = dk_input_lanes(t);
    const size_t n = t->ring->degree, tiles = dk_round_items(&r->round);
    const size_t blocks = dk_tiling_blocks(t, tiles), size = dk_conv_inputs(&t->sent);
    const size_t channels = (size_t)t->sent.in_c, polynomials = dk_bundles(lanes) * DK_BUNDLE;
    DK_AUTO_FREE int32_t *basis = draw_basis(r);
    DK_AUTO_FREE int32_t *secrets = read_secrets(r, blocks);
    DK_AUTO_FREE bool *used = dk_alloc(blocks * n, polynomials);
    require(used);
    memset(used, 0, blocks * n * polynomials);
    size_t count = 0;
    for (size_t i = 0; i < tiles * size; i++) {
        const size_t y = i % size / channels / t->x.pixels, x = i / channels % t->x.pixels;
        const size_t cell =
            dk_tile_coefficient(t, i / size) + y / t->y.phases * t->x.cells + x / t->x.phases;
        const size_t lane = y % t->y.phases * dk_plane_bundles(lanes) * DK_BUNDLE +
                            x % t->x.phases * channels + i % channels;
        require(cell < blocks * n && !used[cell * polynomials + lane] &&
                r->request[i] < DK_MODULUS);
        used[cell * polynomials + lane] = true;
        if (i % step)
            continue;
        const int64_t pad = plain_pad(
            t->ring, basis + lane / DK_BUNDLE * dk_bundle_size(t->ring) + lane % DK_BUNDLE,
            secrets + cell / n * dk_ring_dimension(t->ring), cell % n);
        errors[count] =
            dk_centred(plain_residue(r->request[i] - pad - expected_input(r, i / size, i % size)));
        require(fabs(errors[count++]) <= DK_LARGEST_ERROR);
    }
    return count;
}

static double mean_product(const double *a, const double *b, size_t count) {
    double sum = 0;
    for (size_t i = 0; i < count; i++)
        sum += a[i] * b[i];
    return sum / (double)count / (DK_ERROR_DEVIATION * DK_ERROR_DEVIATION);
}

static void each_element_has_its_own_coefficient_and_error(void **state) {
    (void)state;
    enum { LOOKS = 3000 };
    static double errors[2][LOOKS];
    float balance[784 + DK_BALANCE_OVERLAP];
    for (size_t i = 0; i < DK_COUNT(large_cases); i++) {
        dk_isa_limit((dk_isa)((i + 1) % 3));
        lattice_rig *r = lattice_new(large_cases[i].conv, large_cases[i].items);
        for (size_t c = 0; c < DK_COUNT(balance); c++)
            balance[c] = (float)(1 << c % (size_t)r->conv.in_c % 3);
        r->balance = balance;
        ready(r);
        require(lattice_table(r)->tiling.folded == (r->conv.in_c == 784));
        const size_t sent = r->items * r->layer.items_per_input * dk_conv_inputs(&r->layer.sent);
        size_t count = 0;
        int32_t secrets[2][DK_MOST_DEGREE] = {0};
        for (size_t attempt = 0; attempt < 2; attempt++) {
            lattice_blind(r);
            count = take_apart(r, dk_divide_up(sent, LOOKS) | 1, errors[attempt]);
            lattice_secret(r, 0, secrets[attempt]);
        }
        assert_memory_not_equal(secrets[0], secrets[1], sizeof secrets[0]);
        const double spread = 7 / sqrt((double)count);
        assert_true(fabs(mean_product(errors[0], errors[0], count) - 1) < M_SQRT2 * spread);
        assert_true(fabs(mean_product(errors[0], errors[1], count)) < spread);
        for (size_t lag = 1; lag < 200; lag++)
            assert_true(fabs(mean_product(errors[0], errors[0] + lag, count - lag)) < 1.1 * spread);
        require(passes(r));
        check_results(r);
        dk_round_end(&r->round);
        for (size_t at = 0; at < r->round.secrets.bytes; at++)
            require(((const char *)r->round.secrets.memory)[at] == 0);
        lattice_free(r);
    }
}

static void an_item_that_is_not_finite_is_sent_as_zeros(void **state) {
    (void)state;
    static double errors[2 * 18 * 18 * 4];
    lattice_rig *r = ready(lattice_new(square_conv(6, 3, 1, 4, 4, 1), 2));
    r->inputs[5] = NAN;
    lattice_blind(r);
    require(r->round.scales[0] == 0 && passes(r));
    r->inputs[5] = 0;
    require(take_apart(r, 1, errors) >= 2 * r->in);
    lattice_free(r);
}

/* The input points along a row of weights, and so may the errors. */
static void no_output_can_pass_half_the_modulus(void **state) {
    (void)state;
    for (int terms = 1; terms <= 4096; terms *= 8) {
        lattice_rig *r = lattice_new(dk_conv_dense(terms, 1), 1);
        for (int i = 0; i < terms; i++)
            r->weights[i] = r->inputs[i] = 1;
        lattice_blind(ready(r));
        const double largest =
            (double)terms * r->rounded[0] * (rounded_input(r, 0, 0) + DK_LARGEST_ERROR);
        assert_true(largest < DK_MODULUS / 2.0 && passes(r) && r->results[0] > 0.95 * largest);
        lattice_free(r);
    }
}

/* The worst input lies wholly under the weights of one sign, and the worst errors follow all. */
static void inputs_that_cannot_be_negative_get_a_wider_scale_safely(void **state) {
    (void)state;
    for (int terms = 2; terms <= 8192; terms *= 8) {
        lattice_rig *r = lattice_new(dk_conv_dense(terms, 1), 1);
        r->policy.nonnegative = true;
        for (int i = 0; i < terms; i++) {
            r->weights[i] = i % 2 ? 1 : -1;
            r->inputs[i] = i % 2 ? 0 : 1;
        }
        lattice_blind(ready(r));
        const double largest =
            (double)terms / 2 * r->rounded[1] * (rounded_input(r, 0, 0) + 2 * DK_LARGEST_ERROR);
        assert_true(largest < DK_MODULUS / 2.0 && passes(r) &&
                    -r->results[0] > 0.95 * DK_MODULUS / 2);
        lattice_free(r);
    }
}

/* ---- Lies ---- */

static void any_wrong_result_fails_the_check(void **state) {
    (void)state;
    uint64_t seed = 5;
    for (size_t i = 0; i < DK_COUNT(large_cases); i++) {
        lattice_rig *r = ready(lattice_new(large_cases[i].conv, large_cases[i].items));
        lattice_blind(r);
        const size_t tile = dk_conv_outputs(&r->layer.sent),
                     count = dk_round_items(&r->round) * tile;
        for (size_t trial = 0; trial < 8; trial++) {
            const size_t at = trial < 2 ? trial * (count - 1) : seeded_next(&seed) % count;
            const uint32_t right = r->reply[at];
            r->reply[at] = plain_residue((int64_t)right + (trial % 2 ? 1 : DK_MODULUS / 233));
            require(!passes(r));
            r->reply[at] = right;
        }
        /* Groups have the same challenges, so opposite errors would cancel in one checksum. */
        const dk_tiling *t = &lattice_table(r)->tiling;
        const size_t twin = t->group_bands * t->x.tiles * tile;
        require(passes(r));
        if (twin < count) {
            r->reply[0] = plain_residue((int64_t)r->reply[0] + 1);
            r->reply[twin] = plain_residue((int64_t)r->reply[twin] - 1);
            require(!passes(r));
        }
        lattice_free(r);
    }
}

/* The hardest error to see: it is zero modulo all of P's factors but the least. */
static void spoil_one_entry(lattice_rig *r, size_t items) {
    (void)items;
    r->reply[r->conv.out_c - 1] =
        plain_residue((int64_t)r->reply[r->conv.out_c - 1] + DK_MODULUS / 233);
    r->tamper = NULL;
}

/* One vector would miss it once in 233 times. */
static void a_wrong_table_fails_its_check(void **state) {
    (void)state;
    for (size_t trial = 0; trial < 1000; trial++) {
        lattice_rig *r =
            lattice_new(trial % 100 ? dk_conv_dense(1, 1) : square_conv(9, 3, 2, 3, 20, 1), 1);
        r->policy.streamed = trial % 100;
        lattice_load(r);
        r->tamper = spoil_one_entry;
        require(!lattice_fetch(r));
        if (trial % 50 == 0) {
            require(lattice_fetch(r));
            lattice_blind(r);
            require(passes(r));
        }
        lattice_free(r);
    }
}

static void a_streamed_table_is_checked_at_every_read(void **state) {
    (void)state;
    lattice_rig *r = lattice_new(dk_conv_dense(4, 40), 3);
    r->policy.streamed = true;
    lattice_blind(ready(r));
    require(passes(r));
    const off_t at = (off_t)(dk_table_bytes(&lattice_table(r)->tiling) / 2);
    uint32_t word = 0;
    require(pread(r->lattice->spill, &word, sizeof word, at) == sizeof word);
    word ^= 1;
    require(pwrite(r->lattice->spill, &word, sizeof word, at) == sizeof word);
    bool passed = true;
    assert_fails(lattice_unblind(r, &passed), DK_ERR_INTEGRITY, "changed on disk");
    require(!passed && ftruncate(r->lattice->spill, at) == 0);
    assert_fails(lattice_unblind(r, &passed), DK_ERR_INTEGRITY, "changed on disk");
    lattice_free(r);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_geometry_is_computed),
        cmocka_unit_test(each_element_has_its_own_coefficient_and_error),
        cmocka_unit_test(an_item_that_is_not_finite_is_sent_as_zeros),
        cmocka_unit_test(no_output_can_pass_half_the_modulus),
        cmocka_unit_test(inputs_that_cannot_be_negative_get_a_wider_scale_safely),
        cmocka_unit_test(any_wrong_result_fails_the_check),
        cmocka_unit_test(a_wrong_table_fails_its_check),
        cmocka_unit_test(a_streamed_table_is_checked_at_every_read),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
