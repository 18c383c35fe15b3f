#include "scheme/lattice/sampler.h"

#include <string.h>

#include "base/memory.h"

/* With p(m) the probability of magnitude m at a deviation of 3.2: the sums of floor(2^15 p(m)). */
const uint16_t dk_short_thresholds[DK_SHORT_THRESHOLDS] = {4085,  11865, 18585, 23849, 27589,
                                                           29999, 31407, 32153, 32511, 32667,
                                                           32728, 32750, 32757, 32759};

/* The sums of the fractions of 2^15 p(m), which make 9 in all, times 2^63 / 9. */
const int64_t dk_spare_thresholds[DK_LARGEST_ERROR] = {
    0x02672208ff3dc970, 0x1052e3b0e386199b, 0x1acce61fdfa6d575, 0x2739a946bd63e1d8,
    0x308423e63619b21b, 0x36b3296f32fde268, 0x41441562ffb5f8cd, 0x4b79be9dc5e9cb25,
    0x59685680932d103c, 0x60cfaa451beb9fe2, 0x6d8d55eb82ddc839, 0x7063196a85d324da,
    0x7388511498bbe0d8, 0x75631bfb7e058c06, 0x7d7e90b931b804b2, 0x7f763c25e5cd990f,
    0x7fe517c16cd91b0b, 0x7ffb38f560cbb267, 0x7fff3aa41fb14c96, 0x7fffe3102ac67305,
    0x7ffffc2552e9e7f4, 0x7fffff88a327e8de, 0x7ffffff2e30ddac4, 0x7ffffffeb1241751,
    0x7fffffffe1aca909, 0x7ffffffffd81c4fd, 0x7fffffffffd05fa5, 0x7ffffffffffcc639,
    0x7fffffffffffcd3e, 0x7ffffffffffffd2b, 0x7fffffffffffffdb};

static dk_status refill(dk_sampler *sampler, const dk_sampler_kernels *kernels, dk_noise *noise) {
    uint64_t words[DK_SPARES * DK_ERROR_LINE];
    const dk_status status = dk_noise_bytes(noise, words, sizeof words);
    if (status == DK_OK) {
        kernels->fill_queues(words, sampler);
        sampler->lines_left = DK_LINES_PER_QUEUE;
    }
    explicit_bzero(words, sizeof words);
    return status;
}

dk_status dk_draw_errors(dk_sampler *sampler, dk_noise *noise, int16_t *errors, size_t count) {
    const dk_sampler_kernels *kernels = DK_SIMD_PICK(dk_sampler_kernels);
    for (size_t left = dk_divide_up(count, DK_ERROR_LINE); left > 0;) {
        if (sampler->lines_left == 0)
            DK_TRY(refill(sampler, kernels, noise));
        const size_t lines = DK_MIN(left, sampler->lines_left);
        DK_TRY(dk_noise_bytes(noise, errors, lines * DK_ERROR_LINE * sizeof *errors));
        kernels->errors(sampler, errors, lines);
        errors += lines * DK_ERROR_LINE;
        sampler->lines_left -= lines;
        sampler->ahead = NULL;
        left -= lines;
    }
    return DK_OK;
}

dk_status dk_draw_ternary(dk_noise *noise, int32_t *values, size_t count) {
    uint64_t words[512];
    dk_status status = DK_OK;
    for (size_t done = 0; status == DK_OK && done < count; done += DK_COUNT(words)) {
        const size_t wanted = DK_MIN(count - done, DK_COUNT(words));
        status = dk_noise_bytes(noise, words, wanted * sizeof *words);
        if (status == DK_OK)
            DK_SIMD_PICK(dk_sampler_kernels)->ternary(words, values + done, wanted);
    }
    explicit_bzero(words, sizeof words);
    return status;
}
