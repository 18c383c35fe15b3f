#include "audit/scene.h"

#include "base/memory.h"
#include "support/unit.h"

#define MOST_SHARES 32

double seeded_normal(uint64_t *seed) {
    const double radius = sqrt(-2 * log((double)((seeded_next(seed) >> 11) + 1) * 0x1p-53));
    return radius * cos(M_PI * seeded_float(seed));
}

/* Overlapping rectangles have the sparse edges of a photo. */
static void paint_blocks(uint64_t *seed, dk_layout layout, float *image) {
    for (int block = 0; block < 60; block++) {
        const size_t top = seeded_next(seed) % layout.height;
        const size_t left = seeded_next(seed) % layout.width;
        const size_t bottom = DK_MIN(top + layout.height / 3 + 1, layout.height);
        const size_t right = DK_MIN(left + layout.width / 3 + 1, layout.width);
        for (size_t c = 0; c < layout.channels; c++) {
            const float shade = seeded_float(seed);
            for (size_t y = top; y < bottom; y++)
                for (size_t x = left; x < right; x++)
                    image[(y * layout.width + x) * layout.channels + c] = shade;
        }
    }
}

scene scene_new(uint64_t *seed, dk_layout layout, size_t secrets, texture kind) {
    const size_t length = dk_layout_elements(&layout);
    scene s = {.observation = {.layout = layout, .secret_count = secrets},
               .secrets = calloc(secrets * length, sizeof(float)),
               .shares = calloc(MOST_SHARES * length, sizeof(float))};
    require(s.secrets && s.shares);
    for (size_t i = 0; i < secrets; i++) {
        float *image = s.secrets + i * length;
        s.observation.secrets[i] = image;
        if (kind == REPEATED && i > 0)
            memcpy(image, s.secrets, length * sizeof *image);
        else if (kind == BLOCKS || kind == REPEATED)
            paint_blocks(seed, layout, image);
        else if (kind == SPIKE)
            image[i % length] = 1;
        else
            for (size_t at = 0; at < length; at++)
                image[at] = kind == RAMP ? (float)at / (float)length : 0.1F;
    }
    return s;
}

void scene_mask(scene *s, uint64_t *seed, size_t noises, size_t domains) {
    dk_observation *seen = &s->observation;
    const size_t length = dk_layout_elements(&seen->layout);
    uint32_t *shares = s->shares;
    seen->modular = true;
    seen->share_count = seen->secret_count + noises;
    for (size_t j = 0; j < seen->share_count; j++)
        seen->shares[j] = (dk_seen_share){.values = shares + j * length, .domain = j % domains};
    for (size_t at = 0; at < length; at++) {
        uint64_t terms[MOST_SHARES];
        for (size_t m = 0; m < noises; m++)
            terms[m] = seeded_next(seed) % DK_MODULUS;
        for (size_t j = 0; j < seen->share_count; j++) {
            uint64_t mask = 0;
            for (size_t m = 0; m < noises; m++)
                mask = (mask * j + terms[m]) % DK_MODULUS;
            const long secret = j < noises ? 0 : lroundf(5000 * seen->secrets[j - noises][at]);
            shares[j * length + at] = (uint32_t)((mask + DK_MODULUS + secret) % DK_MODULUS);
        }
    }
}

/* Newton's form: the secrets lie at -1, -2 and so on, so the basis is whole at whole points. */
void scene_hide(scene *s, uint64_t *seed, size_t noises, const size_t *points, size_t count) {
    dk_observation *seen = &s->observation;
    const size_t length = dk_layout_elements(&seen->layout);
    const size_t k = seen->hidden_k = seen->secret_count;
    uint32_t *shares = s->shares;
    seen->modular = true;
    seen->share_count = count;
    for (size_t at = 0; at < length; at++) {
        int64_t terms[MOST_SHARES] = {0};
        for (size_t i = 0; i < k + noises; i++)
            terms[i] = i < k ? lroundf(5000 * seen->secrets[i][at])
                             : (int64_t)(seeded_next(seed) % DK_MODULUS);
        for (size_t order = 1; order < k; order++)
            for (size_t i = k - 1; i >= order; i--)
                terms[i] = terms[i - 1] - terms[i];
        for (size_t j = 0; j < count; j++) {
            int64_t sum = 0;
            for (int64_t i = 0, basis = 1; i < (int64_t)(k + noises); i++) {
                sum += basis * terms[i];
                basis = basis * ((int64_t)points[j] + 1 + i) / (i + 1);
            }
            shares[j * length + at] = (uint32_t)((sum % DK_MODULUS + DK_MODULUS) % DK_MODULUS);
            seen->shares[j] = (dk_seen_share){.values = shares + j * length, .domain = points[j]};
        }
    }
}

void scene_mix(scene *s, uint64_t *seed, size_t noises, size_t domains, double mu, double sigma) {
    dk_observation *seen = &s->observation;
    const size_t length = dk_layout_elements(&seen->layout);
    const size_t size = seen->share_count = seen->secret_count + noises;
    float *shares = s->shares;
    seen->modular = false;
    double matrix[MOST_SHARES][MOST_SHARES] = {0};
    for (size_t j = 0; j < size; j++) {
        dk_seen_share *share = &seen->shares[j];
        *share = (dk_seen_share){.values = shares + j * length, .domain = j % domains};
        /* Near Hartley's matrix, which is orthogonal, but with no zeros. */
        for (size_t i = 0; i < size; i++)
            matrix[j][i] = cos(2 * M_PI * (double)(i * j) / (double)size + 0.7 + 0.1 * (double)i);
        for (size_t i = seen->secret_count; i < size; i++) {
            share->mean += matrix[j][i] * mu;
            share->deviation = hypot(share->deviation, matrix[j][i] * sigma);
        }
    }
    for (size_t at = 0; at < length; at++) {
        double column[MOST_SHARES];
        for (size_t i = 0; i < size; i++)
            column[i] =
                i < seen->secret_count ? seen->secrets[i][at] : mu + sigma * seeded_normal(seed);
        for (size_t j = 0; j < size; j++) {
            double sum = 0;
            for (size_t i = 0; i < size; i++)
                sum += matrix[j][i] * column[i];
            shares[j * length + at] = (float)sum;
        }
    }
}

void scene_release(scene *s) {
    free(s->secrets);
    free(s->shares);
}
