#include "lattice_rig.h"

/* So that a table takes several exchanges. */
#define MOST_TABLE_ITEMS 100

static void *zeroed(size_t count, size_t size) {
    void *memory = calloc(count, size);
    require(memory);
    return memory;
}

lattice_rig *lattice_new(dk_conv conv, size_t items) {
    lattice_rig *r = zeroed(1, sizeof *r);
    *r = (lattice_rig){.policy = policy_of(&dk_scheme_lattice, DK_VERIFY_FREIVALDS, 1, 1),
                       .conv = conv,
                       .items = items,
                       .in = dk_conv_inputs(&conv),
                       .out = dk_conv_outputs(&conv)};
    r->weights = zeroed(dk_conv_weights(&conv), sizeof *r->weights);
    r->rounded = zeroed(dk_conv_weights(&conv), sizeof *r->rounded);
    r->inputs = zeroed(items * r->in, sizeof *r->inputs);
    r->results = zeroed(items * r->out, sizeof *r->results);
    r->next_row = zeroed(items, sizeof *r->next_row);
    r->clear = zeroed(items, sizeof *r->clear);
    uint64_t seed = 1;
    for (size_t i = 0; i < dk_conv_weights(&conv); i++)
        r->weights[i] = seeded_float(&seed);
    for (size_t i = 0; i < items * r->in; i++)
        r->inputs[i] = seeded_float(&seed) * (float)(1 + i / r->in % 3);
    assert_ok(dk_blinder_new(&r->blinder));
    assert_ok(dk_workspace_new(1, &r->workspace));
    assert_ok(dk_lattice_open(&(dk_scheme_setup){.scratch = "/tmp", .cache = "none"}, &r->lattice));
    return r;
}

void lattice_free(lattice_rig *r) {
    dk_round_release(&r->round);
    dk_blind_layer_release(&r->layer);
    dk_lattice_close(r->lattice);
    dk_blinder_free(r->blinder);
    dk_product_free(r->product);
    dk_workspace_free(r->workspace);
    void *arrays[] = {r->weights, r->inputs,   r->rounded, r->request, r->reply,
                      r->results, r->next_row, r->clear,   r};
    for (size_t i = 0; i < DK_COUNT(arrays); i++)
        free(arrays[i]);
}

static size_t room_of(const lattice_rig *r) {
    return DK_MAX(r->items * r->layer.items_per_input,
                  DK_MIN(dk_table_tiles(&lattice_table(r)->tiling), MOST_TABLE_ITEMS));
}

void lattice_load(lattice_rig *r) {
    assert_ok(dk_blind_layer_init(&r->layer, &r->policy, &r->conv, r->balance, r->weights,
                                  dk_blinder_noise(r->blinder), r->lattice, r->rounded));
    assert_ok(dk_product_new(&r->layer.sent, DK_NUMBERS_MODULAR, r->rounded, &r->product));
    r->request = zeroed(room_of(r) * dk_conv_inputs(&r->layer.sent), sizeof *r->request);
    r->reply = zeroed(room_of(r) * dk_conv_outputs(&r->layer.sent), sizeof *r->reply);
}

static dk_status ask(void *user, size_t items, bool *answered) {
    lattice_rig *r = user;
    *answered = true;
    DK_TRY(dk_product_run(r->product, r->workspace, r->request, items, r->reply));
    if (r->tamper)
        r->tamper(r, items);
    return DK_OK;
}

bool lattice_fetch(lattice_rig *r) {
    bool right = false;
    const dk_table_source source = {r->request, r->reply, room_of(r), ask, r};
    assert_ok(dk_scheme_lattice.fetch_table(&r->layer, &source, &right));
    return right;
}

void lattice_blind(lattice_rig *r) {
    const size_t channels = (size_t)r->conv.in_c;
    dk_round_end(&r->round);
    for (size_t i = 0; i < r->items; i++) {
        r->clear[i] = (dk_clear){.values = r->inputs + i * r->in, .index = i};
        dk_blind_kernels_pick()->measure(r->clear[i].values, r->in / channels, channels, r->balance,
                                         &r->clear[i].extent);
    }
    r->round.layer = &r->layer;
    r->round.clear = r->clear;
    r->round.inputs = r->items;
    r->round.shares[0] = (dk_share){.request = r->request, .reply = r->reply};
    assert_ok(dk_blind(r->blinder, &r->round));
    assert_ok(
        dk_product_run(r->product, r->workspace, r->request, dk_round_items(&r->round), r->reply));
}

static void take_row(void *user, const dk_result_row *row) {
    const lattice_rig *r = user;
    const size_t length = dk_output_row(&r->conv);
    require(row->y == r->next_row[row->of->index]++ && row->y < r->conv.window.out_h);
    memcpy(r->results + row->of->index * r->out + (size_t)row->y * length, row->values,
           length * sizeof *r->results);
}

dk_status lattice_unblind(lattice_rig *r, bool *passed) {
    memset(r->next_row, 0, r->items * sizeof *r->next_row);
    DK_TRY(dk_unblind(r->blinder, &r->round, take_row, r, passed));
    for (size_t i = 0; i < r->items; i++)
        require(r->next_row[i] == r->conv.window.out_h);
    return DK_OK;
}

/* Multiplies it by a bundle whose lane j is 1 in term j. */
void lattice_secret(const lattice_rig *r, size_t block, int32_t *secret) {
    static _Alignas(DK_ALIGNMENT) double bundle[DK_FFT_WORK], work[DK_FFT_WORK];
    static int32_t one[DK_FFT_WORK];
    static int32_t residues[DK_FFT_WORK];
    const dk_ring *ring = lattice_table(r)->tiling.ring;
    for (size_t j = 0; j < ring->rank; j++) {
        one[j] = 1;
        r->lattice->kernels->transform(dk_fft_of(ring), one, bundle + j * ring->degree * DK_BUNDLE);
        one[j] = 0;
    }
    const dk_complex *secrets = r->round.secrets.memory;
    r->lattice->kernels->multiply(
        dk_fft_of(ring), &(dk_ring_product){bundle, secrets + block * dk_secret_points(ring), work,
                                            residues, DK_BUNDLE, DK_BUNDLE, false, NULL, 0});
    for (size_t i = 0; i < dk_ring_dimension(ring); i++)
        secret[i] = residues[i % ring->degree * DK_BUNDLE + i / ring->degree];
}

int64_t plain_pad(const dk_ring *ring, const int32_t *a, const int32_t *s, size_t at) {
    int64_t sum = 0;
    for (size_t j = 0; j < ring->rank; j++, a += ring->degree * DK_BUNDLE, s += ring->degree)
        for (size_t i = 0; i < ring->degree; i++)
            sum += (int64_t)a[i * DK_BUNDLE] * (i <= at ? s[at - i] : -s[at + ring->degree - i]);
    return sum;
}
