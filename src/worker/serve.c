#include "worker/serve.h"

#include <math.h>
#include <sched.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/text.h"
#include "ops/window.h"
#include "wire/link_dir.h"
#include "wire/message.h"

#define STALL_SECONDS 120
#define LINGER_SECONDS 10
#define AWAKE_SECONDS 300e-6
#define MOST_DECODED_ROWS 8

typedef struct slot {
    dk_buffer inputs;
    size_t bytes; /* 0 when empty */
} slot;

typedef struct connection {
    const dk_worker *worker;
    dk_link_parts *link;
    dk_device_queue *queue;
    dk_stored_layer **layers; /* by handle */
    slot *slots;
    size_t layer_capacity, slot_capacity;
    dk_buffer request, reply; /* unused by a local link */
    dk_link_files files;      /* mapped once a remote link has attached */
    dk_layer_offer missing;
    bool upload_due;
    bool decoding, quick; /* the last request had a few rows; it came within AWAKE_SECONDS */
    uint32_t sequence;
} connection;

static bool is_attached(const connection *peer) {
    return peer->files.request.at;
}

/* A local peer that stalls has been stopped, as by Ctrl-Z, and may yet go on. */
static double stall_seconds(const connection *peer) {
    return peer->link->shared ? INFINITY : STALL_SECONDS;
}

static dk_status send_text(dk_channel *channel, dk_answer answer, const char *text) {
    uint8_t header[DK_ANSWER_BYTES];
    dk_text_append(answer.text, sizeof answer.text, "%s", text);
    dk_answer_encode(&answer, header);
    return dk_channel_send(channel, (dk_outgoing){{header}, {sizeof header}}, LINGER_SECONDS);
}

void dk_serve_refusal(dk_channel *channel) {
    dk_failure failure;
    dk_failure_keep(&failure, DK_ERR_WORKER);
    if (send_text(channel, (dk_answer){.kind = DK_ANSWER_FAILURE}, failure.reason) == DK_OK &&
        channel->tls)
        dk_channel_linger(channel, LINGER_SECONDS);
    dk_set_error("%s", failure.reason);
}

static dk_status answer(connection *peer, dk_answer_kind kind, const void *payload, size_t bytes) {
    uint8_t header[DK_ANSWER_BYTES];
    dk_answer_encode(&(dk_answer){.kind = kind, .sequence = peer->sequence, .payload_bytes = bytes},
                     header);
    const dk_outgoing message = {
        {header, payload}, {sizeof header, peer->link->shared || is_attached(peer) ? 0 : bytes}};
    return dk_channel_send(&peer->link->channel, message, stall_seconds(peer));
}

static dk_status check_payload(const dk_request *request, size_t bytes) {
    if (request->payload_bytes != bytes)
        return dk_fail(DK_ERR_WORKER, "a request announces %llu bytes where %zu belong",
                       (unsigned long long)request->payload_bytes, bytes);
    return DK_OK;
}

static dk_status receive_into(connection *peer, dk_buffer *buffer, size_t bytes) {
    DK_TRY(dk_store_grow(peer->worker->store, buffer, bytes));
    return dk_channel_receive(&peer->link->channel, (dk_incoming){buffer->at, bytes},
                              stall_seconds(peer));
}

static dk_status serve_offer(connection *peer, const dk_request *request) {
    DK_TRY(check_payload(request, 0));
    const uint32_t handle = request->layer.handle;
    if (!dk_reserve(&peer->layers, &peer->layer_capacity, handle + 1, sizeof(dk_stored_layer *)))
        return dk_fail_memory();
    dk_stored_layer *found = dk_store_find(peer->worker->store, &request->layer);
    dk_store_release(peer->worker->store, peer->layers[handle]);
    peer->layers[handle] = found;
    peer->missing = request->layer;
    peer->upload_due = !found;
    return answer(peer, found ? DK_ANSWER_READY : DK_ANSWER_MISSING, NULL, 0);
}

/* Unless checked, a digest would let one client plant weights for another. */
static dk_status check_digest(const dk_layer_offer *offer, const void *weights) {
    dk_layer_offer actual = *offer;
    DK_TRY(dk_layer_digest(&actual, weights));
    if (memcmp(actual.digest, offer->digest, DK_DIGEST_BYTES) != 0)
        return dk_fail(DK_ERR_WORKER, "the weights do not match their digest");
    return DK_OK;
}

static dk_status serve_upload(connection *peer, const dk_request *request) {
    const dk_layer_offer *offer = &peer->missing;
    const size_t bytes = dk_conv_weight_bytes(&offer->conv, offer->numbers);
    DK_TRY(check_payload(request, bytes));
    dk_buffer weights = {0};
    dk_status status = receive_into(peer, &weights, bytes);
    if (status == DK_OK && !peer->link->shared)
        status = check_digest(offer, weights.at);
    if (status == DK_OK)
        status = dk_store_add(peer->worker->store, offer, weights.at, &peer->layers[offer->handle]);
    dk_store_drop(peer->worker->store, &weights);
    DK_TRY(status);
    return answer(peer, DK_ANSWER_READY, NULL, 0);
}

static dk_status serve_attach(connection *peer, const dk_request *request) {
    DK_TRY(check_payload(request, 0));
    if (!peer->worker->link_dir || peer->link->shared || is_attached(peer))
        return dk_fail(DK_ERR_WORKER, "this link cannot attach to a folder");
    if (dk_link_files_open(peer->worker->link_dir, request->layer.digest, &peer->files) == DK_OK)
        return answer(peer, DK_ANSWER_READY, NULL, 0);
    dk_link_files_close(&peer->files);
    const dk_answer missing = {.kind = DK_ANSWER_MISSING, .sequence = peer->sequence};
    return send_text(&peer->link->channel, missing, dk_last_error());
}

/* One product's operands and the room for its result, wherever they lie. */
typedef struct product {
    dk_product_sizes sizes;
    const uint8_t *shares;
    dk_result result;
} product;

static dk_status find_in_regions(const dk_region *request, const dk_region *reply, product *work) {
    if (work->sizes.request > request->bytes || work->sizes.reply > reply->bytes)
        return dk_fail(DK_ERR_WORKER, "a request does not fit the shared memory");
    work->shares = request->at;
    work->result.values = reply->at;
    return DK_OK;
}

static void pin_regions(const connection *peer, const product *work) {
    const dk_backend *backend = peer->worker->backend;
    if (!backend->pin)
        return;
    (void)backend->pin(peer->queue, DK_LINK_REQUEST, work->shares, work->sizes.request);
    (void)backend->pin(peer->queue, DK_LINK_REPLY, work->result.values, work->sizes.reply);
}

static dk_status receive_product(connection *peer, const dk_request *request,
                                 const dk_layer_offer *layer, product *work) {
    const dk_product_sizes *sizes = &work->sizes;
    DK_TRY(dk_request_sizes(request, &layer->conv, &work->sizes));
    DK_TRY(check_payload(request, sizes->request));
    work->result =
        (dk_result){NULL, sizes->reply, layer->numbers, request->kind == DK_REQUEST_GRADIENT};
    if (peer->link->shared) {
        DK_TRY(find_in_regions(&peer->link->request, &peer->link->reply, work));
        pin_regions(peer, work);
        return DK_OK;
    }
    /* An attached link never touches this buffer, which counts its reply file against --memory. */
    DK_TRY(dk_store_grow(peer->worker->store, &peer->reply, sizes->reply));
    if (is_attached(peer)) {
        DK_TRY(find_in_regions(&peer->files.request, &peer->files.reply, work));
        DK_TRY(
            dk_link_files_reserve(&peer->files, (dk_link_capacity){sizes->request, sizes->reply}));
        pin_regions(peer, work);
        return DK_OK;
    }
    DK_TRY(receive_into(peer, &peer->request, sizes->request));
    work->shares = peer->request.at;
    work->result.values = peer->reply.at;
    return DK_OK;
}

static dk_status record(const connection *peer, const dk_conv *conv, dk_numbers numbers,
                        const void *shares, size_t items) {
    dk_recorder *recorder = peer->worker->recorder;
    return recorder ? dk_recorder_save(recorder, conv, numbers, shares, items) : DK_OK;
}

static dk_status deliver(connection *peer, const dk_result *result) {
    dk_drill *drill = peer->worker->drill;
    uint8_t nonsense[DK_ANSWER_BYTES];
    switch (drill ? dk_drill_apply(drill, result) : DK_CONDUCT_ANSWER) {
    case DK_CONDUCT_ANSWER:
        break;
    case DK_CONDUCT_FLICKER:
        DK_TRY(answer(peer, DK_ANSWER_RESULT, result->values, result->bytes));
        dk_drill_flicker(result);
        return DK_OK;
    case DK_CONDUCT_NONSENSE:
        memset(nonsense, 0xA5, sizeof nonsense);
        return dk_channel_send(&peer->link->channel, (dk_outgoing){{nonsense}, {sizeof nonsense}},
                               stall_seconds(peer));
    case DK_CONDUCT_HANG:
        dk_channel_linger(&peer->link->channel, INFINITY);
        return dk_fail(DK_ERR_WORKER, "hung, as a drill");
    case DK_CONDUCT_DIE:
        _exit(EXIT_FAILURE);
    }
    return answer(peer, DK_ANSWER_RESULT, result->values, result->bytes);
}

static dk_status keep_inputs(connection *peer, uint32_t index, const product *work) {
    if (!dk_reserve(&peer->slots, &peer->slot_capacity, index + 1, sizeof *peer->slots))
        return dk_fail_memory();
    slot *kept = &peer->slots[index];
    DK_TRY(dk_store_grow(peer->worker->store, &kept->inputs, work->sizes.inputs));
    kept->bytes = work->sizes.inputs;
    memcpy(kept->inputs.at, work->shares, kept->bytes);
    return DK_OK;
}

static dk_status serve_forward(connection *peer, const dk_request *request) {
    const uint32_t handle = request->layer.handle;
    const dk_stored_layer *layer = handle < peer->layer_capacity ? peer->layers[handle] : NULL;
    if (!layer)
        return dk_fail(DK_ERR_WORKER, "handle %u names no layer", handle);
    product work;
    DK_TRY(receive_product(peer, request, &layer->offer, &work));
    DK_TRY(record(peer, &layer->offer.conv, layer->offer.numbers, work.shares, request->items));
    peer->decoding = request->items * dk_conv_pixels(&layer->offer.conv) <= MOST_DECODED_ROWS;
    if (request->slot)
        DK_TRY(keep_inputs(peer, request->slot, &work));
    DK_TRY(peer->worker->backend->forward(peer->queue, layer->resident, work.shares, request->items,
                                          work.result.values));
    return deliver(peer, &work.result);
}

static dk_status serve_gradient(connection *peer, const dk_request *request) {
    const dk_conv *conv = &request->layer.conv;
    const dk_numbers numbers = request->layer.numbers;
    product work;
    DK_TRY(receive_product(peer, request, &request->layer, &work));
    const dk_conv outputs = {.window = {.in_h = conv->window.out_h, .in_w = conv->window.out_w},
                             .in_c = conv->out_c};
    DK_TRY(record(peer, &outputs, numbers, work.shares, request->items));

    slot *kept = NULL;
    const void *inputs = work.shares + work.sizes.outputs;
    if (request->slot) {
        kept = request->slot < peer->slot_capacity ? &peer->slots[request->slot] : NULL;
        if (!kept || kept->bytes != work.sizes.inputs)
            return dk_fail(DK_ERR_WORKER, "slot %u does not hold this layer's inputs",
                           request->slot);
        inputs = kept->inputs.at;
    } else {
        DK_TRY(record(peer, conv, numbers, inputs, request->items));
    }
    DK_TRY(peer->worker->backend->gradient(peer->queue, conv, numbers, inputs, work.shares,
                                           request->items, work.result.values));
    if (kept) {
        dk_store_drop(peer->worker->store, &kept->inputs);
        kept->bytes = 0;
    }
    return deliver(peer, &work.result);
}

static dk_status serve_request(connection *peer, const dk_request *request) {
    const bool upload_due = peer->upload_due;
    peer->upload_due = peer->decoding = false;
    peer->sequence = request->sequence;
    switch (request->kind) {
    case DK_REQUEST_OFFER:
        return serve_offer(peer, request);
    case DK_REQUEST_UPLOAD:
        return upload_due ? serve_upload(peer, request)
                          : dk_fail(DK_ERR_WORKER, "weights came without an offer");
    case DK_REQUEST_ATTACH:
        return serve_attach(peer, request);
    case DK_REQUEST_FORWARD:
        return serve_forward(peer, request);
    default:
        return serve_gradient(peer, request);
    }
}

/* Waking a thread can take longer than a product of a few rows, so between quick requests of that
 * kind this one stays awake. It yields its core to any thread that wants it. */
static dk_status await_request(connection *peer, dk_incoming header) {
    dk_channel *channel = &peer->link->channel;
    const double late = dk_wall_seconds() + AWAKE_SECONDS;
    while (peer->decoding && peer->quick && header.left && dk_wall_seconds() < late) {
        (void)sched_yield();
        DK_TRY(dk_channel_receive_step(channel, &header));
    }
    DK_TRY(dk_channel_receive(channel, header, INFINITY));
    peer->quick = dk_wall_seconds() < late;
    return DK_OK;
}

static dk_status converse(connection *peer) {
    const dk_worker *worker = peer->worker;
    dk_channel *channel = &peer->link->channel;
    DK_TRY(worker->backend->new_queue(worker->device, &peer->queue));
    const dk_answer greeting = {.kind = DK_ANSWER_GREETING,
                                .features = worker->link_dir ? DK_FEATURE_LINK_DIR : 0};
    DK_TRY(send_text(channel, greeting, worker->backend->describe(worker->device)));
    for (;;) {
        uint8_t header[DK_REQUEST_BYTES];
        if (await_request(peer, (dk_incoming){header, sizeof header}) != DK_OK)
            return DK_OK;
        dk_request request;
        DK_TRY(dk_request_decode(header, &request));
        DK_TRY(serve_request(peer, &request));
    }
}

dk_status dk_serve(const dk_worker *worker, dk_link_parts *link) {
    connection peer = {.worker = worker, .link = link, .files = DK_NO_LINK_FILES};
    const dk_status status = converse(&peer);
    for (size_t i = 0; i < peer.layer_capacity; i++)
        dk_store_release(worker->store, peer.layers[i]);
    for (size_t i = 0; i < peer.slot_capacity; i++)
        dk_store_drop(worker->store, &peer.slots[i].inputs);
    dk_store_drop(worker->store, &peer.request);
    dk_store_drop(worker->store, &peer.reply);
    if (peer.queue)
        worker->backend->free_queue(peer.queue);
    dk_link_files_close(&peer.files);
    free(peer.layers);
    free(peer.slots);
    if (status != DK_OK)
        dk_serve_refusal(&link->channel);
    return status;
}
