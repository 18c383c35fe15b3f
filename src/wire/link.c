#include "wire/link.h"

#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/memory.h"
#include "base/process.h"
#include "base/text.h"
#include "wire/link_dir.h"
#include "wire/message.h"

#define MAX_POLLED 256

typedef enum link_phase { IDLE, SENDING, AWAITING, RECEIVING, BROKEN } link_phase;

typedef struct bound_layer {
    dk_conv conv;
    bool ready;
} bound_layer;

struct dk_link {
    dk_link_parts parts;
    dk_process owner; /* a forked copy would repeat the nonces of TLS */
    char device[128];
    uint8_t features;
    bound_layer *layers;
    size_t layer_capacity;
    dk_layer_offer offered;
    bool upload_due;

    /* The one request in flight. */
    link_phase phase;
    uint32_t sequence;
    unsigned expected_kinds; /* a bit for each */
    size_t expected_bytes;
    dk_answer_kind answered;
    dk_outgoing outgoing;
    dk_incoming incoming;
    uint8_t request_header[DK_REQUEST_BYTES], answer_header[DK_ANSWER_BYTES];
};

dk_status dk_region_map(int fd, size_t bytes, bool writable, dk_region *region) {
    const int flags = MAP_NORESERVE | (fd < 0 ? MAP_PRIVATE | MAP_ANONYMOUS : MAP_SHARED);
    bytes = DK_MAX(bytes, 1);
    void *at = mmap(NULL, bytes, PROT_READ | (writable ? PROT_WRITE : 0), flags, fd, 0);
    if (at == MAP_FAILED)
        return dk_fail_errno(DK_ERR_SYSTEM, "cannot map %zu bytes for a link", bytes);
    (void)madvise(at, bytes, MADV_DONTFORK);
    *region = (dk_region){.at = at, .bytes = bytes};
    return DK_OK;
}

void dk_region_unmap(dk_region *region) {
    dk_guard_free(region->guard);
    if (region->at)
        munmap(region->at, region->bytes);
    *region = (dk_region){0};
}

dk_status dk_link_capacity_validate(dk_link_capacity capacity) {
    if (DK_MAX(capacity.request_bytes, capacity.reply_bytes) > DK_MAX_PAYLOAD_BYTES)
        return dk_fail(DK_ERR_INPUT,
                       "a message would pass the limit of 16 GiB; use a smaller batch");
    return DK_OK;
}

void dk_link_parts_close(dk_link_parts *parts) {
    dk_channel_close(&parts->channel);
    dk_region_unmap(&parts->request);
    dk_region_unmap(&parts->reply);
    if (parts->log_fd >= 0)
        close(parts->log_fd);
    parts->log_fd = -1;
}

dk_status dk_link_new(const dk_link_parts *parts, dk_link **link) {
    *link = calloc(1, sizeof **link);
    if (!*link)
        return dk_fail_memory();
    (*link)->parts = *parts;
    (*link)->owner = dk_this_process();
    return DK_OK;
}

dk_status dk_link_over(const dk_channel *channel, dk_link_capacity capacity, dk_link **link) {
    DK_TRY(dk_link_capacity_validate(capacity));
    dk_link_parts parts = {.channel = *channel, .log_fd = -1};
    dk_status status = dk_region_map(-1, capacity.request_bytes, true, &parts.request);
    if (status == DK_OK)
        status = dk_region_map(-1, capacity.reply_bytes, true, &parts.reply);
    if (status == DK_OK)
        status = dk_link_new(&parts, link);
    if (status != DK_OK) {
        dk_region_unmap(&parts.request);
        dk_region_unmap(&parts.reply);
    }
    return status;
}

void dk_link_close(dk_link *link) {
    if (!link || dk_is_forked_copy(link->owner))
        return;
    dk_link_parts_close(&link->parts);
    free(link->layers);
    free(link);
}

bool dk_link_hung_up(const dk_link *link) {
    struct pollfd end = {link->parts.channel.fd, POLLRDHUP, 0};
    return poll(&end, 1, 0) > 0;
}

const char *dk_link_device(const dk_link *link) {
    return link->device;
}

bool dk_link_has_layer(const dk_link *link, uint32_t handle) {
    return handle < link->layer_capacity && link->layers[handle].ready;
}

void *dk_link_request(dk_link *link) {
    return link->parts.request.at;
}

const void *dk_link_reply(const dk_link *link) {
    return link->parts.reply.at;
}

/* A local worker that could not start, or that crashed, has said why only on its stderr. */
static dk_status break_link(dk_link *link, dk_status status) {
    link->phase = BROKEN;
    char printed[600] = "";
    if (status != DK_ERR_WORKER || link->parts.log_fd < 0 ||
        read(link->parts.log_fd, printed, sizeof printed - 1) <= 0)
        return status;
    for (char *end = strchr(printed, '\n'); end; end = strchr(end, '\n'))
        *end = end[1] ? ' ' : '\0';
    return dk_fail(status, "%s, after printing: %s", dk_last_error(), printed);
}

static dk_status expect(dk_link *link, unsigned kinds, size_t bytes) {
    DK_TRY(dk_refuse_forked_copy(link->owner));
    if (link->phase != IDLE)
        return dk_fail(DK_ERR_WORKER, "the link to it failed earlier");
    link->phase = AWAITING;
    link->parts.channel.wants = POLLIN;
    link->expected_kinds = kinds;
    link->expected_bytes = bytes;
    link->incoming = (dk_incoming){link->answer_header, DK_ANSWER_BYTES};
    return DK_OK;
}

/* `payload` is NULL when it does not travel on the channel. */
static void queue_request(dk_link *link, dk_request *request, const void *payload) {
    request->sequence = ++link->sequence;
    dk_request_encode(request, link->request_header);
    link->outgoing = (dk_outgoing){{link->request_header, payload},
                                   {DK_REQUEST_BYTES, payload ? request->payload_bytes : 0}};
    link->phase = SENDING;
    link->upload_due = false;
}

static dk_status accept_answer(dk_link *link) {
    dk_answer answer;
    DK_TRY(dk_answer_decode(link->answer_header, &answer));
    if (answer.kind == DK_ANSWER_FAILURE)
        return dk_fail(DK_ERR_WORKER, "it reported: %s", answer.text);
    if (!(link->expected_kinds >> answer.kind & 1) || answer.sequence != link->sequence ||
        answer.payload_bytes != link->expected_bytes)
        return dk_fail(DK_ERR_WORKER, "it broke the protocol: an answer does not fit its request");
    if (answer.kind == DK_ANSWER_GREETING) {
        link->features = answer.features;
        (void)snprintf(link->device, sizeof link->device, "%.127s", answer.text);
        dk_text_make_printable(link->device); /* the cut can split a character */
    }
    link->answered = answer.kind;
    link->incoming = (dk_incoming){link->parts.reply.at, link->expected_bytes};
    link->phase = link->expected_bytes && !link->parts.shared ? RECEIVING : IDLE;
    return DK_OK;
}

/* Moves the request in flight on, as far as it goes without waiting. */
static dk_status step(dk_link *link) {
    dk_channel *channel = &link->parts.channel;
    if (link->phase == SENDING) {
        DK_TRY(dk_channel_send_step(channel, &link->outgoing));
        if (channel->wants)
            return DK_OK;
        link->phase = AWAITING;
        channel->wants = POLLIN;
        /* No answer can be there yet, unless TLS has buffered one that was sent out of turn. */
        if (!channel->tls)
            return DK_OK;
    }
    while (link->phase != IDLE) {
        DK_TRY(dk_channel_receive_step(channel, &link->incoming));
        if (channel->wants)
            break;
        if (link->phase == AWAITING)
            DK_TRY(accept_answer(link));
        else
            link->phase = IDLE;
    }
    return DK_OK;
}

/* Waits for the answer, or with `only_send` until the request has gone. */
static dk_status advance(dk_link *link, bool only_send, const dk_deadline *deadline) {
    const dk_channel *channel = &link->parts.channel;
    dk_status status = DK_OK;
    for (bool more = link->phase != IDLE; status == DK_OK && more;) {
        status = step(link);
        more = only_send ? link->phase == SENDING : link->phase != IDLE;
        if (status == DK_OK && more)
            status = dk_wait_for(channel->fd, channel->wants, deadline);
    }
    return status == DK_OK ? DK_OK : break_link(link, status);
}

dk_status dk_link_greet(dk_link *link, const dk_deadline *deadline) {
    DK_TRY(expect(link, 1U << DK_ANSWER_GREETING, 0));
    return advance(link, false, deadline);
}

static dk_status ask_to_attach(dk_link *link, const dk_link_files *files, dk_timeout timeout) {
    DK_TRY(expect(link, 1U << DK_ANSWER_READY | 1U << DK_ANSWER_MISSING, 0));
    dk_request request = {.kind = DK_REQUEST_ATTACH};
    memcpy(request.layer.digest, files->name, sizeof files->name);
    queue_request(link, &request, NULL);
    const dk_deadline deadline = dk_deadline_after(timeout);
    DK_TRY(advance(link, false, &deadline));
    if (link->answered == DK_ANSWER_READY && !dk_link_files_answered(files))
        return break_link(link, dk_fail(DK_ERR_WORKER,
                                        "what it writes in %s does not arrive; give --link-dir a "
                                        "folder in shared memory",
                                        files->folder));
    dk_answer answer;
    DK_TRY(dk_answer_decode(link->answer_header, &answer));
    dk_set_error("%s", answer.text);
    return DK_OK;
}

static void swap_regions(dk_region *one, dk_region *other) {
    const dk_region held = *one;
    *one = *other;
    *other = held;
}

dk_status dk_link_attach(dk_link *link, const char *folder, dk_timeout timeout, bool *attached) {
    dk_link_parts *parts = &link->parts;
    *attached = false;
    if (!(link->features & DK_FEATURE_LINK_DIR)) {
        dk_set_error("it was started without --link-dir");
        return DK_OK;
    }
    dk_link_files files;
    dk_status status = dk_link_files_create(
        folder, (dk_link_capacity){parts->request.bytes, parts->reply.bytes}, &files);
    if (status == DK_OK)
        status = ask_to_attach(link, &files, timeout);
    if (status == DK_OK && link->answered == DK_ANSWER_READY) {
        *attached = parts->shared = true;
        swap_regions(&parts->request, &files.request);
        swap_regions(&parts->reply, &files.reply);
    }
    dk_link_files_remove(&files);
    dk_link_files_close(&files);
    return status;
}

dk_status dk_link_offer(dk_link *link, const dk_layer_offer *offer, dk_timeout timeout,
                        bool *cached) {
    *cached = false;
    if (offer->handle >= DK_MAX_LAYERS)
        return dk_fail(DK_ERR_INPUT, "a worker takes at most %d layers", DK_MAX_LAYERS);
    DK_TRY(dk_conv_validate(&offer->conv));
    if (!dk_reserve(&link->layers, &link->layer_capacity, offer->handle + 1, sizeof *link->layers))
        return dk_fail_memory();
    DK_TRY(expect(link, 1U << DK_ANSWER_READY | 1U << DK_ANSWER_MISSING, 0));
    link->layers[offer->handle] = (bound_layer){.conv = offer->conv};
    link->offered = *offer;
    queue_request(link, &(dk_request){.kind = DK_REQUEST_OFFER, .layer = *offer}, NULL);
    const dk_deadline deadline = dk_deadline_after(timeout);
    DK_TRY(advance(link, false, &deadline));
    *cached = link->layers[offer->handle].ready = link->answered == DK_ANSWER_READY;
    link->upload_due = !*cached;
    return DK_OK;
}

dk_status dk_link_begin_upload(dk_link *link, const void *weights, dk_timeout timeout) {
    if (link->phase == IDLE && !link->upload_due)
        return dk_fail(DK_ERR_SYSTEM, "weights were uploaded without an offer");
    DK_TRY(expect(link, 1U << DK_ANSWER_READY, 0));
    const size_t bytes = dk_conv_weight_bytes(&link->offered.conv, link->offered.numbers);
    queue_request(link, &(dk_request){.kind = DK_REQUEST_UPLOAD, .payload_bytes = bytes}, weights);
    const dk_deadline deadline = dk_deadline_after(timeout);
    return advance(link, true, &deadline);
}

dk_status dk_link_end_upload(dk_link *link, dk_timeout timeout) {
    const dk_deadline deadline = dk_deadline_after(timeout);
    DK_TRY(advance(link, false, &deadline));
    link->layers[link->offered.handle].ready = true;
    return DK_OK;
}

static dk_status describe_call(const dk_call *call, dk_request *request, dk_product_sizes *sizes) {
    const dk_link *link = call->link;
    *request = (dk_request){.slot = call->slot, .items = call->items};
    if (call->kind == DK_CALL_GRADIENT) {
        request->kind = DK_REQUEST_GRADIENT;
        request->layer = (dk_layer_offer){.conv = call->conv, .numbers = call->numbers};
        DK_TRY(dk_conv_validate(&call->conv));
        DK_TRY(dk_request_sizes(request, &call->conv, sizes));
    } else {
        request->kind = DK_REQUEST_FORWARD;
        request->layer.handle = call->handle;
        if (!dk_link_has_layer(link, call->handle))
            return dk_fail(DK_ERR_SYSTEM, "layer %u was never given to this worker", call->handle);
        DK_TRY(dk_request_sizes(request, &link->layers[call->handle].conv, sizes));
    }
    if (call->slot >= DK_MAX_SLOTS || sizes->request > link->parts.request.bytes ||
        sizes->reply > link->parts.reply.bytes)
        return dk_fail(DK_ERR_SYSTEM, "a call is past the capacity of its link");
    request->payload_bytes = sizes->request;
    return DK_OK;
}

static dk_status begin_call(const dk_call *call) {
    dk_link *link = call->link;
    dk_request request;
    dk_product_sizes sizes = {0};
    if (dk_guard_is_lost(link->parts.request.guard) || dk_guard_is_lost(link->parts.reply.guard))
        return break_link(
            link, dk_fail(DK_ERR_WORKER,
                          "its files in --link-dir were truncated, or that folder is full"));
    if (link->phase == IDLE)
        DK_TRY(describe_call(call, &request, &sizes));
    DK_TRY(expect(link, 1U << DK_ANSWER_RESULT, sizes.reply));
    queue_request(link, &request, link->parts.shared ? NULL : link->parts.request.at);
    return DK_OK;
}

static bool is_pending(const dk_call *call) {
    return call->outcome.status == DK_OK && call->link->phase != IDLE;
}

static void step_call(dk_call *call) {
    const dk_status status = step(call->link);
    if (status != DK_OK)
        dk_failure_keep(&call->outcome, break_link(call->link, status));
}

/* Goes through the calls, last first, and lists those to sleep on. A worker that shares memory
 * needs nothing more of us, so one such call in the list is enough: sleeping on all would cost a
 * wake-up each. */
static size_t gather(dk_call *calls, size_t count, bool just_sent, struct pollfd *fds,
                     dk_call **polled) {
    size_t listed = 0;
    bool shared_listed = false;
    for (size_t i = count; i-- > 0 && listed < MAX_POLLED;) {
        dk_call *call = &calls[i];
        const dk_link *link = call->link;
        if (is_pending(call) && link->parts.shared && link->phase == AWAITING) {
            if (shared_listed)
                continue;
            if (!just_sent)
                step_call(call);
            shared_listed = is_pending(call);
        }
        if (is_pending(call)) {
            fds[listed] = (struct pollfd){link->parts.channel.fd, link->parts.channel.wants, 0};
            polled[listed++] = call;
        }
    }
    return listed;
}

/* Those that were not slept on may well have answered in time. */
static void give_up(dk_call *calls, size_t count, dk_status status) {
    dk_failure failure;
    dk_failure_keep(&failure, status);
    for (size_t i = 0; i < count; i++) {
        if (is_pending(&calls[i]))
            step_call(&calls[i]);
        if (is_pending(&calls[i]))
            dk_failure_keep(&calls[i].outcome,
                            break_link(calls[i].link, dk_failure_raise(&failure)));
    }
}

void dk_link_exchange(dk_call *calls, size_t count, dk_timeout timeout) {
    const dk_deadline deadline = dk_deadline_after(timeout);
    for (size_t i = 0; i < count; i++) {
        dk_failure_keep(&calls[i].outcome, begin_call(&calls[i]));
        if (is_pending(&calls[i]))
            step_call(&calls[i]);
    }
    struct pollfd fds[MAX_POLLED];
    dk_call *polled[MAX_POLLED];
    for (bool just_sent = true;; just_sent = false) {
        const size_t listed = gather(calls, count, just_sent, fds, polled);
        if (listed == 0)
            return;
        const dk_status status = dk_wait(fds, listed, &deadline);
        if (status != DK_OK) {
            give_up(calls, count, status);
            return;
        }
        for (size_t i = 0; i < listed; i++)
            if (fds[i].revents)
                step_call(polled[i]);
    }
}
