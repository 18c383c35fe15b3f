/* Which workers count as one domain. The addresses are only compared, never contacted. */
#include "base/memory.h"
#include "base/text.h"
#include "offload/worker_list.h"
#include "support/unit.h"

#define LOCAL NULL
#define HOST_A "192.0.2.1"
#define HOST_B "192.0.2.2"

static dk_whereabouts at(const char *ip, const char *key, const char *device) {
    dk_peer peer = {0};
    dk_text_append(peer.ip, sizeof peer.ip, "%s", ip ? ip : "");
    dk_text_append(peer.fingerprint, sizeof peer.fingerprint, "%s", key);
    return dk_whereabouts_of(ip ? &peer : NULL, device);
}

static void workers_that_may_share_a_gpu_are_one_domain(void **state) {
    (void)state;
    static const struct {
        const char *ip, *device, *other_ip, *other_device;
        bool both_named;
        const char *reason;
    } cases[] = {
        {LOCAL, NULL, LOCAL, "cpu", false, ""},
        {LOCAL, "cuda", LOCAL, "cuda", false, "GPU"},
        {LOCAL, "cuda", "127.0.0.2", "cuda:0 (A100)", false, "GPU"},
        {LOCAL, "cuda", "::1", "cpu (avx2)", false, ""},
        {LOCAL, "cuda", HOST_A, "cuda:0 (A100)", false, ""},
        {HOST_A, "cpu (avx2)", HOST_A, "cpu (avx2)", false, "host"},
        {HOST_A, "cpu (avx2)", HOST_A, "cpu (avx2)", true, ""},
        {HOST_A, "cuda:1 (A100)", HOST_A, "cuda:1 (A100)", true, "GPU"},
        {HOST_A, "cuda:0 (A100)", HOST_A, "cuda:1 (A100)", true, ""},
        {HOST_A, "cuda:0 (A100)", HOST_A, "cuda:1 (A100)", false, "host"},
        {HOST_A, "cuda:0 (A100)", HOST_A, "opencl:1 (A100)", true, "GPU"},
        {HOST_A, "cuda:0 (A100)", HOST_B, "cuda:0 (A100)", false, ""},
        {HOST_A, "", HOST_A, "cpus", true, "GPU"},
    };
    for (size_t i = 0; i < DK_COUNT(cases); i++) {
        const dk_whereabouts a = at(cases[i].ip, "a", cases[i].device);
        const dk_whereabouts b = at(cases[i].other_ip, "b", cases[i].other_device);
        const char *reason = dk_reason_for_one_domain(&a, &b, cases[i].both_named);
        assert_string_equal(reason ? reason : "", cases[i].reason);
        require(reason == dk_reason_for_one_domain(&b, &a, cases[i].both_named));
        require(!dk_reason_for_one_domain(&a, &(dk_whereabouts){0}, false));
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(workers_that_may_share_a_gpu_are_one_domain),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
