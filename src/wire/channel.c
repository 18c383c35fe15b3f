#include "wire/channel.h"

#include <errno.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/clock.h"
#include "wire/tls.h"

static dk_status socket_failure(void) {
    if (errno == EAGAIN || errno == EINTR)
        return DK_OK;
    return dk_fail_errno(DK_ERR_WORKER, "the connection was lost");
}

dk_status dk_channel_send_step(dk_channel *channel, dk_outgoing *message) {
    if (channel->tls)
        return dk_tls_send_step(channel, message);
    struct iovec parts[] = {{(void *)message->parts[0], message->left[0]},
                            {(void *)message->parts[1], message->left[1]}};
    const struct msghdr header = {.msg_iov = parts, .msg_iovlen = message->left[1] ? 2 : 1};
    channel->wants = POLLOUT;
    ssize_t sent = sendmsg(channel->fd, &header, MSG_DONTWAIT | MSG_NOSIGNAL);
    if (sent < 0)
        return socket_failure();
    for (size_t i = 0; i < 2 && sent > 0; i++) {
        const size_t taken = (size_t)sent < message->left[i] ? (size_t)sent : message->left[i];
        message->parts[i] = (const char *)message->parts[i] + taken;
        message->left[i] -= taken;
        sent -= (ssize_t)taken;
    }
    if (!message->left[0] && !message->left[1])
        channel->wants = 0;
    return DK_OK;
}

dk_status dk_channel_receive_step(dk_channel *channel, dk_incoming *room) {
    if (channel->tls)
        return dk_tls_receive_step(channel, room);
    channel->wants = POLLIN;
    const ssize_t got = recv(channel->fd, room->at, room->left, MSG_DONTWAIT);
    if (got < 0)
        return socket_failure();
    if (got == 0)
        return dk_fail(DK_ERR_WORKER, "it closed the connection");
    room->at = (char *)room->at + got;
    room->left -= (size_t)got;
    if (!room->left)
        channel->wants = 0;
    return DK_OK;
}

static dk_status wait_for_peer(const dk_channel *channel, double seconds) {
    if (!channel->wants)
        return DK_OK;
    const dk_deadline deadline = dk_deadline_after((dk_timeout){.seconds = seconds});
    return dk_wait_for(channel->fd, channel->wants, &deadline);
}

dk_status dk_channel_send(dk_channel *channel, dk_outgoing message, double stall_seconds) {
    do {
        DK_TRY(dk_channel_send_step(channel, &message));
        DK_TRY(wait_for_peer(channel, stall_seconds));
    } while (channel->wants);
    return DK_OK;
}

dk_status dk_channel_receive(dk_channel *channel, dk_incoming room, double stall_seconds) {
    while (room.left) {
        DK_TRY(dk_channel_receive_step(channel, &room));
        DK_TRY(wait_for_peer(channel, stall_seconds));
    }
    return DK_OK;
}

void dk_channel_linger(const dk_channel *channel, double seconds) {
    const dk_deadline deadline = dk_deadline_after((dk_timeout){.seconds = seconds});
    char discarded[1 << 15];
    while (dk_wait_for(channel->fd, POLLIN, &deadline) == DK_OK) {
        const ssize_t got = recv(channel->fd, discarded, sizeof discarded, MSG_DONTWAIT);
        if (got == 0 || (got < 0 && socket_failure() != DK_OK))
            return;
    }
}

void dk_channel_close(dk_channel *channel) {
    dk_tls_free(channel->tls);
    if (channel->fd >= 0)
        close(channel->fd);
    *channel = (dk_channel){.fd = -1};
}
