#include "support/unit.h"

#include <ftw.h>
#include <stdbool.h>
#include <stdio.h>
#include <unistd.h>

static bool starts_with_word(const char *text, const char *word) {
    return strcspn(text, " \n") == strlen(word) && strncmp(text, word, strlen(word)) == 0;
}

void skip_for(const char *lack, const char *reason) {
    bool expected = false;
    FILE *list = fopen(DK_SOURCE_DIR "/tests/expected-skips.txt", "re");
    require(list);
    for (char line[256]; fgets(line, sizeof line, list);)
        expected |= starts_with_word(line, lack);
    (void)fclose(list);
    for (const char *at = getenv("DK_ALLOW_SKIPS"); at; at = strchr(at, ' '))
        expected |= starts_with_word(at += *at == ' ', lack);
    if (!expected)
        fail_msg("unexpected skip (DK_ALLOW_SKIPS=%s allows it): %s", lack, reason);
    print_message("%s: %s\n", lack, reason);
    _skip(__FILE__, __LINE__);
}

uint64_t seeded_next(uint64_t *state) {
    uint64_t mixed = *state += 0x9E3779B97F4A7C15U;
    mixed = (mixed ^ mixed >> 30) * 0xBF58476D1CE4E5B9U;
    mixed = (mixed ^ mixed >> 27) * 0x94D049BB133111EBU;
    return mixed ^ mixed >> 31;
}

int seeded_int(uint64_t *state, int least, int most) {
    return (int)(least + (int64_t)(seeded_next(state) % (uint64_t)((int64_t)most - least + 1)));
}

float seeded_float(uint64_t *state) {
    return (float)(seeded_next(state) >> 40) * 0x1p-23F - 1;
}

static char folder[] = "/tmp/darknight-test-XXXXXX";
static pid_t owner;

static int remove_entry(const char *path, const struct stat *info, int kind, struct FTW *walk) {
    (void)info;
    (void)kind;
    (void)walk;
    return remove(path);
}

static void remove_folder(void) {
    if (getpid() == owner)
        nftw(folder, remove_entry, 16, FTW_DEPTH | FTW_PHYS);
}

scratch_path scratch(const char *name) {
    if (!owner) {
        require(mkdtemp(folder) != NULL);
        owner = getpid();
        require(atexit(remove_folder) == 0);
    }
    scratch_path path;
    (void)snprintf(path.text, sizeof path.text, "%s/%s", folder, name);
    return path;
}

/* No test may write to the user's own cache. */
__attribute__((constructor)) static void move_cache(int argc, char **argv) {
    /* A test program that is started as a confined worker cannot make a folder. */
    if (argc > 1 && strcmp(argv[1], "--links") == 0)
        return;
    if (setenv("XDG_CACHE_HOME", scratch("cache").text, 1) != 0)
        abort();
}
