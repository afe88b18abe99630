# Finding and installing tools. Whatever is built or unpacked goes in the user's cache.

TOOLS="${XDG_CACHE_HOME:-$HOME/.cache}/tokenkeeper-tools"
PATH="$TOOLS/bin:$PATH"
# Everything that the tests talk to is on loopback.
export NO_PROXY="127.0.0.1,localhost${NO_PROXY:+,$NO_PROXY}"

fail() {
  echo "tests/run: $*" >&2
  exit 1
}

apt_get() {
  local sudo=()
  ((EUID == 0)) || sudo=(sudo -n)
  command -v apt-get >/dev/null && "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq "$@" >/dev/null
}

install_packages() {
  echo "installing $*"
  { apt_get update && apt_get install -y --no-install-recommends "$@"; } ||
    fail "install these with your package manager, and run again: $*"
}

# need COMMAND:PACKAGE...
need() {
  local pair missing=()
  for pair; do
    command -v "${pair%%:*}" >/dev/null || missing+=("${pair#*:}")
  done
  ((${#missing[@]} == 0)) || install_packages "${missing[@]}"
}

# need_crate COMMAND CRATE VERSION. Unoptimised, because each is run for less time than it builds.
need_crate() {
  [[ $("$TOOLS/bin/$1" --version 2>/dev/null) != *" $3"* ]] || return 0
  echo "installing $2"
  local install=(env CARGO_PROFILE_DEV_DEBUG=false cargo install --quiet --debug --force --root "$TOOLS" --bin "$1" "$2@$3")
  # The tool's own lock file comes first, because the newest crates may ask for a newer Rust than ours.
  # It fails where it names a version that the registry lacks.
  "${install[@]}" --locked || { echo "installing $2 without its lock file" && "${install[@]}"; }
}

# Unpacked, because installing it starts a service on every address, with a well-known password.
need_glewlwyd() {
  need setpriv:util-linux sqlite3:sqlite3
  [[ ! -d $TOOLS/glewlwyd ]] || return 0
  echo "installing glewlwyd"
  local work libraries
  mkdir -p "$TOOLS"
  work=$(mktemp -d "$TOOLS/glewlwyd.XXXXXX")
  { apt_get update && (cd "$work" && apt-get -qq download glewlwyd) &&
    libraries=$(dpkg-deb --field "$work"/*.deb Depends | grep -oE '\blib[^ ,]+') &&
    apt_get install -y --no-install-recommends $libraries &&
    dpkg-deb --extract "$work"/*.deb "$work/root" && mv -T "$work/root" "$TOOLS/glewlwyd"; } || true
  rm -rf "$work"
  [[ -d $TOOLS/glewlwyd ]] ||
    fail "unpack Debian's glewlwyd package into $TOOLS/glewlwyd, install its libraries, and run again"
}

need_servers() {
  need openssl:openssl node:nodejs npm:npm flock:util-linux prlimit:util-linux redis-server:redis-server
  PATH="$PATH:/usr/sbin"
  command -v initdb >/dev/null || need pg_ctlcluster:postgresql
  need pgbouncer:pgbouncer redis-cli:redis-tools redis-sentinel:redis-sentinel
  # Debian keeps the server's programs off the path.
  PATH="$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1):$PATH"
  need_glewlwyd
  # Its first start installs oidc-provider; with no input it then exits.
  tests/servers/oidc/start </dev/null >/dev/null 2>&1 || tests/servers/oidc/start </dev/null
}

need_browser() {
  CHROMIUM="${CHROMIUM:-$(command -v google-chrome chromium chromium-browser | head -n 1 || true)}"
  [[ -n $CHROMIUM ]] || { need chromium:chromium && CHROMIUM=$(command -v chromium); }
  export CHROMIUM
}

need_keychain() {
  need gnome-keyring-daemon:gnome-keyring dbus-daemon:dbus
}

# The core package alone starts no service.
need_mariadb() {
  PATH="$PATH:/usr/sbin"
  need mariadbd:mariadb-server-core
}

step_setup() {
  command -v cargo >/dev/null || fail "install Rust first: https://rustup.rs"
  cargo clippy --version >/dev/null && cargo fmt --version >/dev/null || rustup component add clippy rustfmt
  need cc:gcc c++:g++
  need_servers
  need_mariadb
  need_browser
  need_keychain
}
