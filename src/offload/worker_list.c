#include "offload/worker_list.h"

#include <ifaddrs.h>
#include <netdb.h>
#include <string.h>
#include <strings.h>

#include "base/memory.h"
#include "base/text.h"

#define DEFAULT_K 4
#define EVERY_WORKER (-1)

static dk_status read_remote(const char *text, size_t index, dk_worker_entry *worker) {
    const char *equals = strchr(text, '=');
    const char *address = equals ? equals + 1 : text;
    *worker = (dk_worker_entry){.remote = true, .named_domain = equals, .domain = index};
    DK_TRY(dk_address_parse(address, &worker->address));
    if (equals && (equals == text || (size_t)(equals - text) >= sizeof worker->domain_name))
        return dk_fail(DK_ERR_USAGE, "a domain's name takes 1 to 255 bytes");
    dk_text_append(worker->domain_name, sizeof worker->domain_name, "%.*s",
                   equals ? (int)(equals - text) : INT16_MAX, equals ? text : worker->address.host);
    dk_text_append(worker->name, sizeof worker->name, "worker %zu (%s)", index, address);
    dk_text_make_printable(worker->name);
    return DK_OK;
}

bool dk_worker_list_merge(dk_worker_list *worker_list, size_t worker, size_t other) {
    const size_t kept =
        DK_MIN(worker_list->workers[worker].domain, worker_list->workers[other].domain);
    const size_t gone =
        DK_MAX(worker_list->workers[worker].domain, worker_list->workers[other].domain);
    if (kept == gone)
        return false;
    for (size_t i = 0; i < worker_list->count; i++)
        if (worker_list->workers[i].domain == gone)
            worker_list->workers[i].domain = kept;
    worker_list->domains--;
    return true;
}

static bool is_this_host(const char *ip) {
    bool found = strncmp(ip, "127.", 4) == 0 || strcmp(ip, "::1") == 0;
    struct ifaddrs *interfaces = NULL;
    if (found || getifaddrs(&interfaces) != 0)
        return found;
    for (const struct ifaddrs *at = interfaces; at && !found; at = at->ifa_next) {
        const int family = at->ifa_addr ? at->ifa_addr->sa_family : AF_UNSPEC;
        const socklen_t length =
            family == AF_INET ? sizeof(struct sockaddr_in) : sizeof(struct sockaddr_in6);
        char own[NI_MAXHOST];
        found = (family == AF_INET || family == AF_INET6) &&
                getnameinfo(at->ifa_addr, length, own, sizeof own, NULL, 0, NI_NUMERICHOST) == 0 &&
                strcmp(own, ip) == 0;
    }
    freeifaddrs(interfaces);
    return found;
}

/* Any device that is not known to be the CPU counts as a GPU. */
dk_whereabouts dk_whereabouts_of(const dk_peer *peer, const char *device) {
    dk_whereabouts where = {.on_this_host = !peer || is_this_host(peer->ip)};
    if (peer)
        where.peer = *peer;
    const size_t length = device ? strcspn(device, ": ") : 0;
    if (!device || (length == 3 && strncmp(device, "cpu", 3) == 0))
        return where;
    dk_text_append(where.gpu_driver, sizeof where.gpu_driver, "%.*s", (int)DK_MAX(length, 1),
                   length ? device : "?");
    where.gpu_index = device[length] == ':' ? strtol(device + length + 1, NULL, 10) : 0;
    return where;
}

static bool same_host(const dk_whereabouts *a, const dk_whereabouts *b) {
    return (a->on_this_host && b->on_this_host) ||
           (a->peer.ip[0] && strcmp(a->peer.ip, b->peer.ip) == 0);
}

/* Drivers number the same cards differently, so only one driver's numbers tell two cards apart. */
bool dk_may_share_gpu(const dk_whereabouts *a, const dk_whereabouts *b) {
    return same_host(a, b) && a->gpu_driver[0] && b->gpu_driver[0] &&
           (strcmp(a->gpu_driver, b->gpu_driver) != 0 || a->gpu_index == b->gpu_index);
}

const char *dk_reason_for_one_domain(const dk_whereabouts *a, const dk_whereabouts *b,
                                     bool both_named) {
    const bool both_remote = a->peer.ip[0] && b->peer.ip[0];
    if (both_remote && strcmp(a->peer.fingerprint, b->peer.fingerprint) == 0)
        return "key";
    if (dk_may_share_gpu(a, b))
        return "GPU";
    /* A hostile worker could deny that it has the folder, and read its neighbour's shares there. */
    if ((a->uses_link_dir && b->uses_link_dir) ||
        (both_remote && same_host(a, b) && (a->uses_link_dir || b->uses_link_dir)))
        return "link folder";
    return both_remote && !both_named && same_host(a, b) ? "host" : NULL;
}

static bool same_party(const dk_worker_entry *a, const dk_worker_entry *b) {
    const bool same_name = strcmp(a->address.host, b->address.host) == 0;
    return strcasecmp(a->domain_name, b->domain_name) == 0 ||
           (same_name && (!a->named_domain || !b->named_domain)) ||
           (same_name && strcmp(a->address.port, b->address.port) == 0);
}

/* Splits "[I|all=]KIND:N" and returns KIND:N, or NULL if the worker is unreadable. */
static const char *split_drill(const char *text, int64_t *worker) {
    const char *equals = strchr(text, '=');
    char who[24] = "";
    dk_text_append(who, sizeof who, "%.*s", equals ? (int)(equals - text) : 1, equals ? text : "0");
    *worker = EVERY_WORKER;
    if (strcmp(who, "all") != 0 && dk_parse_integer(who, 0, DK_MAX_WORKERS, worker) != DK_OK)
        return NULL;
    return equals ? equals + 1 : text;
}

const char *dk_worker_list_drill(const dk_options *options, size_t worker, unsigned life) {
    for (size_t i = 0; i < options->drills.count; i++) {
        int64_t target = 0;
        const char *drill = split_drill(options->drills.items[i], &target);
        if ((target == EVERY_WORKER || (size_t)target == worker) && life-- == 0)
            return drill;
    }
    return NULL;
}

static dk_status check_drills(const dk_options *options, const dk_worker_list *worker_list) {
    for (size_t i = 0; i < options->drills.count; i++) {
        int64_t target = 0;
        const bool readable = split_drill(options->drills.items[i], &target);
        if (!readable || worker_list->locals == 0 ||
            (target != EVERY_WORKER &&
             ((size_t)target >= worker_list->count || worker_list->workers[target].remote)))
            return dk_fail(DK_ERR_USAGE,
                           "--drill %s names no local worker; a remote one takes its own --drill",
                           options->drills.items[i]);
    }
    return DK_OK;
}

static size_t default_k(const dk_policy *policy) {
    return policy->hidden_weights ? 1 : DEFAULT_K;
}

static size_t settle_k(const dk_worker_list *worker_list) {
    const dk_policy *policy = &worker_list->policy;
    if (worker_list->k_given || !policy->scheme->mixes)
        return policy->k;
    const size_t largest = dk_policy_largest_k(policy, worker_list->domains);
    for (size_t k = largest; k > 0; k--)
        if (dk_policy_domains_wanted(policy, k) <= DK_MIN(worker_list->domains, DK_MAX_SHARES))
            return k;
    return largest ? largest : policy->accept_leak ? default_k(policy) : 1;
}

dk_status dk_worker_list_admit(dk_worker_list *worker_list) {
    /* Memory may already be laid out for the K settled before. */
    worker_list->policy.k = DK_MIN(worker_list->policy.k, settle_k(worker_list));
    return dk_policy_admit(&worker_list->policy, worker_list->domains);
}

/* Options that only the default scheme has ask for it by themselves. With --accept-leak it runs on
 * any number of domains. */
static bool leaves_the_scheme_open(const dk_options *options) {
    const dk_policy *policy = &options->policy;
    return !options->scheme_given && !policy->accept_leak && !policy->k &&
           !policy->hidden_weights && policy->verify != DK_VERIFY_REDUNDANCY;
}

bool dk_worker_list_fall_back(dk_worker_list *worker_list) {
    dk_policy *policy = &worker_list->policy;
    if (!worker_list->may_fall_back || !dk_policy_leaks(policy, worker_list->domains))
        return false;
    policy->scheme = dk_scheme_for_one_domain();
    /* Weights are hidden here only by training's default, which still holds for trained ones. */
    policy->keeps_trained = policy->hidden_weights;
    policy->hidden_weights = false;
    policy->k = default_k(policy);
    worker_list->may_fall_back = false;
    return true;
}

dk_status dk_worker_list_make(const dk_options *options, dk_worker_list *worker_list) {
    *worker_list = (dk_worker_list){.policy = options->policy,
                                    .k_given = options->policy.k,
                                    .may_fall_back = leaves_the_scheme_open(options)};
    dk_policy *policy = &worker_list->policy;
    if (!options->weights_given || !dk_scheme_offloads(policy->scheme))
        policy->hidden_weights = policy->training && policy->scheme->can_hide_weights;
    policy->keeps_trained = policy->training && !options->weights_given &&
                            dk_scheme_offloads(policy->scheme) &&
                            policy->scheme->gradients == DK_GRADIENTS_NONE;
    if (!worker_list->k_given)
        policy->k = default_k(policy);
    if (!dk_scheme_offloads(policy->scheme))
        return DK_OK;
    const size_t remotes = options->workers.count;
    worker_list->over_tls = remotes && !options->link_dir;
    const bool given = remotes || options->local_workers;
    worker_list->locals =
        given ? options->local_workers : dk_policy_domains_wanted(policy, policy->k);
    policy->shared_gpu =
        worker_list->locals && dk_whereabouts_of(NULL, options->device).gpu_driver[0];
    if (!given && policy->shared_gpu && dk_worker_list_fall_back(worker_list))
        worker_list->locals = 1;
    if (!given)
        DK_TRY(dk_policy_admit(policy, policy->shared_gpu ? 1 : worker_list->locals));
    /* A domain's index is its point of the weights' polynomial. */
    const int most = policy->hidden_weights ? DK_MAX_SHARES : DK_MAX_WORKERS;
    if (remotes + worker_list->locals > (size_t)most)
        return dk_fail(DK_ERR_USAGE, "there can be at most %d workers", most);
    worker_list->workers =
        calloc(DK_MAX(remotes + worker_list->locals, 1), sizeof *worker_list->workers);
    if (!worker_list->workers)
        return dk_fail_memory();
    for (size_t i = 0; i < remotes + worker_list->locals; i++) {
        dk_worker_entry *worker = &worker_list->workers[i];
        worker_list->count++;
        worker_list->domains++;
        if (i >= remotes) {
            worker->domain = i;
            dk_text_append(worker->name, sizeof worker->name, "worker %zu", i);
            if (policy->shared_gpu)
                dk_worker_list_merge(worker_list, i, remotes);
        } else if (read_remote(options->workers.items[i], i, worker) != DK_OK) {
            return dk_fail_in(DK_ERR_USAGE, "--worker %s", options->workers.items[i]);
        }
        for (size_t j = 0; worker->remote && j < i; j++)
            if (same_party(worker, &worker_list->workers[j]))
                dk_worker_list_merge(worker_list, i, j);
    }
    DK_TRY(check_drills(options, worker_list));
    if (given)
        policy->k = settle_k(worker_list);
    dk_worker_list_fall_back(worker_list);
    return dk_policy_admit(&worker_list->policy, worker_list->domains);
}

void dk_worker_list_release(dk_worker_list *worker_list) {
    free(worker_list->workers);
    *worker_list = (dk_worker_list){0};
}
