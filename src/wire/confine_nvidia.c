/* NVIDIA's libraries load their kernel modules and make their device nodes at first use, through a
 * setuid helper. A confined worker cannot gain privileges, and Landlock can grant only nodes that
 * exist. So the helper runs first. No library of the driver ever runs unconfined. */
#include <dirent.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "wire/spawn.h"

#define HELPER "/usr/bin/nvidia-modprobe"
#define CARDS "/proc/driver/nvidia/gpus"
#define MINOR_FIELD "Device Minor:"
#define CONTROL_MINOR "255"

static bool exists(const char *root, const char *start, const char *end) {
    char path[PATH_MAX];
    (void)snprintf(path, sizeof path, "%s%s%s", root, start, end);
    return access(path, F_OK) == 0;
}

static void make_node(const char *root, const char *minor, bool unified_memory) {
    char helper[PATH_MAX];
    (void)snprintf(helper, sizeof helper, "%s" HELPER, root);
    dk_run_helper((const char *const[]){helper, "-c", minor, unified_memory ? "-u" : NULL, NULL});
}

static void make_card_node(const char *root, const char *card) {
    char path[PATH_MAX], line[256], minor[4];
    (void)snprintf(path, sizeof path, "%s" CARDS "/%s/information", root, card);
    FILE *facts = fopen(path, "re");
    if (!facts)
        return;
    while (fgets(line, sizeof line, facts))
        if (sscanf(line, MINOR_FIELD " %3[0-9]", minor) == 1 && !exists(root, "/dev/nvidia", minor))
            make_node(root, minor, false);
    (void)fclose(facts);
}

void dk_make_nvidia_nodes(const char *root) {
    if (!exists(root, HELPER, ""))
        return;
    if (!exists(root, "/dev/nvidiactl", "") || !exists(root, CARDS, ""))
        make_node(root, CONTROL_MINOR, false);
    char path[PATH_MAX];
    (void)snprintf(path, sizeof path, "%s" CARDS, root);
    DIR *cards = opendir(path);
    if (!cards)
        return;
    for (const struct dirent *card; (card = readdir(cards));)
        make_card_node(root, card->d_name);
    closedir(cards);
    if (!exists(root, "/dev/nvidia-uvm", "") || !exists(root, "/dev/nvidia-uvm-tools", "") ||
        !exists(root, "/sys/module/nvidia_uvm", ""))
        make_node(root, "0", true);
}
