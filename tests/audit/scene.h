/* Secrets and their shares, made from a seed and apart from the product's blinding. */
#ifndef DK_TESTS_SCENE_H
#define DK_TESTS_SCENE_H

#include "audit/observation.h"

typedef enum texture { BLOCKS, RAMP, SPIKE, CONSTANT, REPEATED, TEXTURE_COUNT } texture;

typedef struct scene {
    dk_observation observation;
    float *secrets;
    void *shares;
} scene;

double seeded_normal(uint64_t *seed);

/* Secrets within [-1, 1]. */
scene scene_new(uint64_t *seed, dk_layout layout, size_t secrets, texture kind);
/* Both deal `secrets + noises` shares in turn to `domains` domains. */
void scene_mask(scene *s, uint64_t *seed, size_t noises, size_t domains);
void scene_mix(scene *s, uint64_t *seed, size_t noises, size_t domains, double mu, double sigma);
/* Hidden weights' code, with one share for each of the domains `points`. */
void scene_hide(scene *s, uint64_t *seed, size_t noises, const size_t *points, size_t count);

void scene_release(scene *s);

#endif
