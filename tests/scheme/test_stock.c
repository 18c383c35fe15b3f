/* Lattice's stock, judged by the shares that a worker gets. The secrets are noted as they are
 * drawn, and plain polynomials then tell which coefficient of which one masks each row. */
#include <math.h>
#include <pthread.h>

#include "lattice_rig.h"
#include "scheme/lattice/sampler.h"
#include "support/fork.h"

enum { CHANNELS = 19, OUTPUTS = 35, MOST_ROWS = 300, MOST_SECRETS = 12, DIMENSION = 1536 };

static int32_t secrets[MOST_SECRETS][DIMENSION];
static size_t drawn; /* coefficients */

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */
dk_status __real_dk_draw_ternary(dk_noise *noise, int32_t *values, size_t count);
dk_status __wrap_dk_draw_ternary(dk_noise *noise, int32_t *values, size_t count);

dk_status __wrap_dk_draw_ternary(dk_noise *noise, int32_t *values, size_t count) {
    DK_TRY(__real_dk_draw_ternary(noise, values, count));
    if (drawn + count <= (size_t)MOST_SECRETS * DIMENSION)
        memcpy(&secrets[drawn / DIMENSION][drawn % DIMENSION], values, count * sizeof *values);
    drawn += count;
    return DK_OK;
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

/* The channels whose pads are worked out: the first and last of each bundle. */
static const size_t watched[] = {0, 15, 16, CHANNELS - 1};

typedef struct ledger {
    const dk_ring *ring;
    int32_t basis[2][DIMENSION][DK_BUNDLE];
    size_t known; /* secrets */
    uint32_t pads[MOST_SECRETS][DK_MOST_DEGREE][DK_COUNT(watched)];
    bool spent[MOST_SECRETS][DK_MOST_DEGREE];
    int32_t last_errors[DK_COUNT(watched)];
    double squares, products, count; /* of errors, and with those of the row before */
} ledger;

static ledger book;

static lattice_rig *open_rig(bool one_owner, bool isolate) {
    lattice_rig *r = lattice_new(dk_conv_dense(CHANNELS, OUTPUTS), MOST_ROWS);
    r->policy.rows = DK_ROWS_FEW;
    r->policy.one_owner = one_owner;
    r->policy.isolate = isolate;
    lattice_load(r);
    require(lattice_fetch(r));
    drawn = 0;
    memset(&book, 0, sizeof book);
    book.ring = lattice_table(r)->tiling.ring;
    require(dk_ring_dimension(book.ring) == DIMENSION);
    for (size_t b = 0; b < 2; b++)
        for (size_t j = 0; j < book.ring->rank; j++)
            assert_ok(dk_basis_draw(&r->lattice->basis, book.ring, b, j, r->lattice->stream,
                                    book.basis[b][j * book.ring->degree]));
    return r;
}

static void learn_pads(void) {
    require(drawn <= (size_t)MOST_SECRETS * DIMENSION);
    for (; book.known < drawn / DIMENSION; book.known++)
        for (size_t i = 0; i < book.ring->degree; i++)
            for (size_t w = 0; w < DK_COUNT(watched); w++)
                book.pads[book.known][i][w] = plain_residue(plain_pad(
                    book.ring, &book.basis[watched[w] / DK_BUNDLE][0][watched[w] % DK_BUNDLE],
                    secrets[book.known], i));
}

static bool is_masked_by(const uint32_t *pads, const uint32_t *share, const float *input,
                         float scale, int32_t *errors) {
    for (size_t w = 0; w < DK_COUNT(watched); w++) {
        errors[w] = dk_centred(plain_residue((int64_t)share[watched[w]] - pads[w] -
                                             lrintf(input[watched[w]] * scale)));
        if (abs(errors[w]) > DK_LARGEST_ERROR)
            return false;
    }
    return true;
}

/* Books a row's coefficient, which must be a new one. Returns its secret. */
static size_t book_row(const uint32_t *share, const float *input, float scale) {
    learn_pads();
    int32_t errors[DK_COUNT(watched)];
    for (size_t s = 0; s < book.known; s++)
        for (size_t i = 0; i < book.ring->degree; i++) {
            if (!is_masked_by(book.pads[s][i], share, input, scale, errors))
                continue;
            require(!book.spent[s][i]);
            book.spent[s][i] = true;
            for (size_t w = 0; w < DK_COUNT(watched); w++) {
                book.count++;
                book.squares += errors[w] * errors[w];
                book.products += errors[w] * book.last_errors[w];
                book.last_errors[w] = errors[w];
            }
            return s;
        }
    fail_msg("no coefficient masks a row");
    return 0;
}

/* Returns the secret of the round's first row. */
static size_t send_rows(lattice_rig *r, size_t rows) {
    r->items = rows;
    lattice_blind(r);
    size_t secret = 0;
    for (size_t i = rows; i-- > 0;)
        secret = book_row(r->request + i * CHANNELS, r->inputs + i * CHANNELS, r->round.scales[i]);
    return secret;
}

static bool passes(lattice_rig *r) {
    bool passed = false;
    assert_ok(lattice_unblind(r, &passed));
    return passed;
}

static void no_coefficient_masks_two_rows(void **state) {
    (void)state;
    static const size_t lengths[] = {1, 1, 5, 128, 1, MOST_ROWS, 1, 100, 1, 1, 40, 1, 128, 106, 1};
    lattice_rig *r = open_rig(true, false);
    require(book.ring->degree == 256);
    for (size_t i = 0; i < DK_COUNT(lengths); i++) {
        send_rows(r, lengths[i]);
        if (i % 4 == 1) /* the worker is lost */
            continue;
        const bool lies = i % 4 == 2;
        r->reply[lengths[i] * OUTPUTS - 1] ^= lies;
        require(passes(r) != lies);
        dk_round_end(&r->round);
        for (size_t at = 0; at < r->round.secrets.bytes; at++)
            require(((const char *)r->round.secrets.memory)[at] == 0);
    }
    /* The prompt takes two blocks, and the other 515 rows three. */
    require(book.known == 5);
    const double variance = DK_ERROR_DEVIATION * DK_ERROR_DEVIATION, spread = 7 / sqrt(book.count);
    assert_true(fabs(book.squares / book.count / variance - 1) < M_SQRT2 * spread);
    assert_true(fabs(book.products / book.count / variance) < spread);
    lattice_free(r);
}

static void only_one_owner_lets_a_secret_outlast_a_round(void **state) {
    (void)state;
    for (unsigned i = 0; i < 4; i++) {
        const bool one_owner = i & 1, isolate = i & 2;
        lattice_rig *r = open_rig(one_owner, isolate);
        for (size_t round = 0; round < 2; round++) {
            require(send_rows(r, 1) == (one_owner && !isolate ? 0 : round));
            require(passes(r));
        }
        lattice_free(r);
    }
}

enum { THREADS = 3, TURNS = 100 };

typedef struct sender {
    const lattice_rig *rig;
    uint32_t shares[TURNS][CHANNELS];
    dk_status status;
} sender;

static void *send_turns(void *user) {
    sender *s = user;
    dk_blinder *blinder = NULL;
    dk_round round = {.clear = s->rig->clear, .inputs = 1};
    s->status = dk_blinder_new(&blinder);
    for (size_t i = 0; s->status == DK_OK && i < TURNS; i++) {
        round.layer = &s->rig->layer;
        round.shares[0].request = s->shares[i];
        s->status = dk_blind(blinder, &round);
        dk_round_end(&round);
    }
    dk_round_release(&round);
    dk_blinder_free(blinder);
    return NULL;
}

static void threads_share_a_stock_and_a_fork_gets_none(void **state) {
    (void)state;
    lattice_rig *r = open_rig(true, false);
    send_rows(r, 1);
    static sender senders[THREADS];
    pthread_t threads[THREADS];
    for (size_t t = 0; t < THREADS; t++) {
        senders[t].rig = r;
        require(pthread_create(&threads[t], NULL, send_turns, &senders[t]) == 0);
    }
    for (size_t t = 0; t < THREADS; t++)
        pthread_join(threads[t], NULL);
    for (size_t t = 0; t < THREADS; t++) {
        assert_ok(senders[t].status);
        for (size_t i = 0; i < TURNS; i++)
            book_row(senders[t].shares[i], r->inputs, r->round.scales[0]);
    }
    require(book.known == 2);
    /* Not even with noise of its own. */
    dk_blinder *own = NULL;
    assert_refused_after_fork(dk_blinder_new(&own) ? DK_OK : dk_blind(own, &r->round));
    lattice_free(r);
}

static bool check_equation(void *user, const dk_pad_equation *equation) {
    const lattice_rig *r = user;
    const size_t at = equation->element;
    int64_t rest = r->request[at] - lrintf(r->inputs[at] * r->round.scales[at / CHANNELS]);
    for (size_t i = 0; i < equation->unknowns; i++)
        rest -= (int64_t)equation->factors[i] * secrets[0][i];
    require(plain_residue(rest + DK_LARGEST_ERROR) <= 2 * DK_LARGEST_ERROR);
    book.count++;
    return true;
}

static void the_audit_gets_the_equations_of_the_rows_taken(void **state) {
    (void)state;
    lattice_rig *r = open_rig(true, false);
    send_rows(r, 128);
    send_rows(r, 125);
    send_rows(r, 7);
    book.count = 0;
    assert_ok(dk_scheme_lattice.pad_equations(&r->round, check_equation, r));
    require(book.count == 3 * CHANNELS);
    lattice_free(r);
}

static void a_shelved_table_serves_as_before(void **state) {
    (void)state;
    for (int one_owner = 0; one_owner < 2; one_owner++) {
        lattice_rig *r = open_rig(one_owner, false);
        require(r->lattice->held_bytes > 0);
        assert_ok(dk_scheme_lattice.shelve(&r->layer));
        require(r->lattice->held_bytes == 0);
        lattice_blind(r);
        require(passes(r));
        lattice_free(r);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(no_coefficient_masks_two_rows),
        cmocka_unit_test(only_one_owner_lets_a_secret_outlast_a_round),
        cmocka_unit_test(threads_share_a_stock_and_a_fork_gets_none),
        cmocka_unit_test(the_audit_gets_the_equations_of_the_rows_taken),
        cmocka_unit_test(a_shelved_table_serves_as_before),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
