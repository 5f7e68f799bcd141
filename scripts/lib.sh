# shellcheck shell=bash
# Sourced by every script: sets up the toolchain tree and the kernel, and runs commands in the tree.

set -euo pipefail
umask 022

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)
cache=$(realpath -m "${POSTERN_CACHE:-/var/cache/postern}")

say() { printf '%s: %s\n' "${0##*/}" "$*" >&2; }
die() { say "$@"; exit 1; }
key() { sha256sum | cut -c1-16; }

# Starts the script again as root, with the arguments given.
become_root() {
    ((EUID != 0)) || return 0
    say "root is needed to install mmdebstrap and bubblewrap, to build Debian trees in $cache" \
        "and to make mount and network namespaces"
    command -v sudo >/dev/null || die "sudo is not installed: run this as root"
    sudo --validate
    exec sudo --preserve-env="$(compgen -e POSTERN_ | paste -sd,)" -- "$0" "$@"
}

install_host_packages() {
    command -v mmdebstrap >/dev/null && command -v bwrap >/dev/null && return
    say "installing mmdebstrap and bubblewrap"
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
        mmdebstrap bubblewrap ca-certificates debian-archive-keyring
}

# cached NAME BUILDER: unless $cache/NAME exists, has BUILDER fill NAME.part, and renames that.
cached() {
    [[ ! -e $cache/$1 ]] || return 0
    mkdir -p "$cache"
    (
        flock -n 9 || { say "waiting for another run to build $1"; flock 9; }
        [[ ! -e $cache/$1 ]] || exit 0
        "$2" "$1.part"
        mv -T "$cache/$1.part" "$cache/$1"
    ) 9>"$cache/$1.lock"
}

tree_packages() { grep -v '^#' "$checkout/scripts/packages" | xargs -n1 | LC_ALL=C sort; }

build_tree() {
    say "building the Debian 13 toolchain tree in $cache (once; a few minutes, 2 GB)"
    rm -rf --one-file-system "${cache:?}/$1"
    # In a mount namespace, so that an interruption leaves no mounts behind.
    unshare --mount mmdebstrap --variant=apt --include="$(tree_packages | paste -sd,)" \
        --components=main,non-free-firmware trixie "$cache/$1"
    tree=$1 enter_tree "$checkout/scripts/mend-qemu"
    "${tree_command[@]}"
}

build_linux() {
    say "building Linux in $cache (once; about 10 minutes on two cores, 2 GB)"
    enter_tree "$checkout/scripts/build-linux" "/cache/$1" "$checkout/guest-modules/kernel.config"
    "${tree_command[@]}"
}

# Rust modules need the very compiler that built the kernel. Nothing else in the tree matters.
linux_key() {
    {
        grep -E '^(# )?CONFIG_' "$checkout/guest-modules/kernel.config" | LC_ALL=C sort
        grep '^source=' "$checkout/scripts/build-linux"
        dpkg-query --admindir="$cache/$tree/var/lib/dpkg" --show rustc
    } | key
}

tree=
linux=

set_up_tree() {
    install_host_packages
    tree=tree-$({ tree_packages; grep -v '^#' "$checkout/scripts/mend-qemu"; } | key)
    cached "$tree" build_tree
} </dev/null >&2

set_up() {
    set_up_tree
    linux=linux-$(linux_key)
    cached "$linux" build_linux
} </dev/null >&2

# Sets tree_command to what runs COMMAND in the tree. The checkout and /tmp keep their paths there,
# the cache is /cache and the caller's root is /host. Every process ends when COMMAND does.
enter_tree() {
    local certificates=/etc/ssl/certs/ca-certificates.crt directory=$checkout here
    here=$(pwd -P)
    [[ $here/ != "$checkout"/* && $here/ != /tmp/* ]] || directory=$here
    tree_command=(
        bwrap --die-with-parent --unshare-pid --bind "$cache/$tree" /
        --proc /proc --dev /dev --dev-bind-try /dev/kvm /dev/kvm --ro-bind /sys /sys
        --bind /tmp /tmp --bind "$checkout" "$checkout" --dev-bind "$cache" /cache --bind / /host
        --ro-bind-try /etc/resolv.conf /etc/resolv.conf --ro-bind-try /etc/hosts /etc/hosts
        --ro-bind-try "${SSL_CERT_FILE:-$certificates}" "$certificates"
        --setenv SSL_CERT_FILE "$certificates" --setenv PATH /usr/bin:/usr/sbin
        --setenv LC_ALL C.UTF-8 --setenv CARGO_HOME /cache/cargo
        --unsetenv CARGO_TARGET_DIR --unsetenv RUSTC_WRAPPER --unsetenv TMPDIR
        --setenv KDIR "/cache/$linux" --setenv POSTERN_CALLER_DIR "$here"
        --chdir "$directory" -- "$@"
    )
}

# Replaces the script with COMMAND, run in the tree.
exec_in_tree() {
    enter_tree "$@"
    exec "${tree_command[@]}"
}

# Builds the programs of tests/. Cargo's progress is shown only if there is much to do.
build_harness() {
    local quiet=
    [[ ! -e $checkout/target/debug/postern-try ]] || quiet=--quiet
    enter_tree env -C "$checkout" cargo build $quiet --package postern-tests --bins
    "${tree_command[@]}" </dev/null >&2
}
