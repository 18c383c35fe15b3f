#include "audit/attack.h"
#include "audit/scene.h"
#include "audit/statistics.h"
#include "base/memory.h"
#include "support/unit.h"

static const dk_layout photo = {48, 48, 3, false};

typedef struct score {
    double least, most, threshold;
    size_t measured;
    dk_attack attack;
} score;

static score attack_on(const scene *s, size_t collusion) {
    score result = {.least = 1, .attack = {.collusion = collusion}};
    dk_recovery found[DK_MAX_SHARES] = {{.wants_pictures = true}};
    assert_ok(dk_attack_run(&result.attack, &s->observation, found));
    require(found[0].secret.png && !found[0].guess.png == !found[0].measured);
    for (size_t i = 0; i < s->observation.secret_count; i++) {
        result.measured += found[i].measured;
        result.least = fmin(result.least, found[i].correlation);
        result.most = fmax(result.most, found[i].correlation);
    }
    result.threshold = dk_attack_threshold(&result.attack);
    dk_recovery_release(found);
    dk_attack_release(&result.attack);
    return result;
}

static void one_domain_separates_gaussian_shares(void **state) {
    (void)state;
    for (uint64_t seed = 0, noises = 1; noises <= 3; noises++) {
        scene s = scene_new(&seed, photo, 4, BLOCKS);
        scene_mix(&s, &seed, noises, 1, 1e4, 3e4);
        require(attack_on(&s, noises).least > 0.99);
        scene_release(&s);
    }
}

/* Some coalitions lack the first masks, and get only fractions or mixtures of the inputs. */
static void crowded_masks_cancel(void **state) {
    (void)state;
    const size_t cases[][2] = {{1, 1}, {1, 2}, {2, 1}, {2, 3}, {3, 4}};
    uint64_t seed = 2;
    for (size_t i = 0; i < DK_COUNT(cases); i++) {
        scene s = scene_new(&seed, photo, 4, BLOCKS);
        scene_mask(&s, &seed, cases[i][0], cases[i][1]);
        const score found = attack_on(&s, cases[i][0]);
        require(found.least > (cases[i][1] == 1 ? 0.9999 : 0.4) && found.threshold < 0.2);
        scene_release(&s);
    }
}

static void too_few_noises_for_the_collusion_show(void **state) {
    (void)state;
    uint64_t seed = 3;
    scene s = scene_new(&seed, photo, 3, BLOCKS);
    scene_mask(&s, &seed, 1, 4);
    require(attack_on(&s, 2).least > 0.9999);
    scene_mix(&s, &seed, 1, 4, 0, 3e4);
    require(attack_on(&s, 2).least > 0.3);
    scene_release(&s);
}

static void hidden_weights_code_falls_to_one_domain_more_than_its_noises(void **state) {
    (void)state;
    const size_t points[] = {6, 1, 4, 2, 9, 3, 0};
    uint64_t seed = 8;
    for (size_t setting = 0; setting < 4; setting++) {
        const size_t k = 1 + setting % 2;
        const size_t noises = 1 + setting / 2;
        scene s = scene_new(&seed, photo, k, BLOCKS);
        scene_hide(&s, &seed, noises, points, 2 * (k + noises) - 1);
        const score allowed = attack_on(&s, noises);
        require(allowed.most < allowed.threshold);
        require(attack_on(&s, noises + 1).least > (k == 1 ? 0.9999 : 0.4));
        scene_release(&s);
    }
}

/* Against the exact binomial tail, for groups that all hit or all miss, which is the worst case. */
static void luck_seldom_passes_the_chance_level_for_labels(void **state) {
    (void)state;
    for (size_t setting = 0; setting < 12; setting++) {
        const size_t classes = setting % 2 ? 2 : 10;
        const size_t widest = setting / 2 % 2 ? 4 : 1;
        const size_t groups = (size_t)32 << setting / 4;
        const size_t level = dk_critical_hits(groups * widest, classes, groups, widest);
        const double n = (double)groups, p = 1 / (double)classes;
        double tail = 0;
        for (size_t hits = level / widest + 1; hits <= groups; hits++) {
            const double h = (double)hits;
            tail += exp(lgamma(n + 1) - lgamma(h + 1) - lgamma(n - h + 1) + h * log(p) +
                        (n - h) * log(1 - p));
        }
        require(tail <= DK_FALSE_ALARM && tail > DK_FALSE_ALARM / 1000);
    }
    require(dk_critical_hits(32, 10, 8, 4) == 32);
}

static void repeated_inputs_are_still_recovered(void **state) {
    (void)state;
    uint64_t seed = 4;
    scene s = scene_new(&seed, photo, 4, REPEATED);
    scene_mix(&s, &seed, 1, 1, 0, 3e4);
    require(attack_on(&s, 1).least > 0.99);
    scene_mask(&s, &seed, 1, 1);
    require(attack_on(&s, 1).least > 0.99);
    scene_release(&s);
}

static void a_reused_pad_shows_and_fresh_ones_do_not(void **state) {
    (void)state;
    for (int reused = 0; reused < 2; reused++) {
        dk_attack attack = {0};
        dk_recovery found[2] = {0};
        for (uint64_t seed = 5, i = 0; i < 2; i++) {
            uint64_t pad = reused ? 9 : 9 + 1000 * i;
            scene s = scene_new(&seed, photo, 1, BLOCKS);
            scene_mask(&s, &pad, 1, 1);
            s.observation.shares[0] = s.observation.shares[1];
            s.observation.share_count = 1;
            assert_ok(dk_attack_run(&attack, &s.observation, &found[i]));
            scene_release(&s);
        }
        require((found[1].correlation > dk_attack_threshold(&attack)) == reused);
        dk_attack_release(&attack);
    }
}

static void sound_shares_never_pass_chance(void **state) {
    (void)state;
    const dk_layout layouts[] = {{1, 1, 1, false},  {1, 1, 2, false},  {1, 1, 3, false},
                                 {2, 2, 1, false},  {1, 1, 10, false}, {5, 4, 3, false},
                                 {16, 16, 3, false}};
    uint64_t seed = 6;
    for (size_t i = 0; i < 6 * DK_COUNT(layouts) * TEXTURE_COUNT; i++) {
        const size_t noises = 1 + i % 3;
        const texture kind = (texture)(i % TEXTURE_COUNT);
        scene s = scene_new(&seed, layouts[i % DK_COUNT(layouts)], 2, kind);
        if (i % 2)
            scene_mask(&s, &seed, noises, 2 + noises);
        else
            scene_mix(&s, &seed, noises, 2 + noises, 0, 3e4);
        const score found = attack_on(&s, noises);
        require(found.most <= found.threshold);
        require(kind != CONSTANT || (found.measured == 0 && found.threshold == 1));
        scene_release(&s);
    }
}

static void limits_are_kept_and_told(void **state) {
    (void)state;
    uint64_t seed = 7;
    scene s = scene_new(&seed, (dk_layout){8, 8, 3, false}, 20, BLOCKS);
    scene_mask(&s, &seed, 2, 22);
    dk_attack attack = attack_on(&s, 2).attack;
    require(attack.cut_coalitions && attack.coalitions == DK_ATTACK_COALITIONS);
    scene_mask(&s, &seed, 1, 21);
    attack = attack_on(&s, 1).attack;
    require(!attack.cut_coalitions && !attack.cut_signals && attack.coalitions == 21);
    scene_mask(&s, &seed, 1, 1);
    require(attack_on(&s, 1).attack.cut_signals);
    scene_release(&s);

    s = scene_new(&seed, (dk_layout){1, 1, DK_ATTACK_ELEMENTS + 1, false}, 1, RAMP);
    scene_mask(&s, &seed, 1, 1);
    const score found = attack_on(&s, 1);
    require(found.attack.cut_elements && found.least > 0.9999);
    scene_release(&s);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(one_domain_separates_gaussian_shares),
        cmocka_unit_test(crowded_masks_cancel),
        cmocka_unit_test(too_few_noises_for_the_collusion_show),
        cmocka_unit_test(hidden_weights_code_falls_to_one_domain_more_than_its_noises),
        cmocka_unit_test(luck_seldom_passes_the_chance_level_for_labels),
        cmocka_unit_test(repeated_inputs_are_still_recovered),
        cmocka_unit_test(a_reused_pad_shows_and_fresh_ones_do_not),
        cmocka_unit_test(sound_shares_never_pass_chance),
        cmocka_unit_test(limits_are_kept_and_told),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
