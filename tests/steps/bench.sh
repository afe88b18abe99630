# The benchmark, and the servers that it needs.

free_port() {
  node -e 'const s = require("net").createServer().listen(0, "127.0.0.1", () => { console.log(String(s.address().port)); s.close(); });'
}

step_bench() {
  local user=() tries=0
  need valgrind:valgrind setpriv:util-linux
  need_servers
  ulimit -n "$(ulimit -Hn)" 2>/dev/null || ulimit -n 10240
  BENCH_DATA=$(mktemp -d)
  trap 'kill $(jobs -p) 2>/dev/null; wait; rm -r "$BENCH_DATA"' EXIT
  if ((EUID == 0)); then
    chown nobody "$BENCH_DATA"
    user=(setpriv --reuid nobody)
  fi
  REDIS_PORT=$(free_port) POSTGRES_PORT=$(free_port)
  export REDIS_PORT POSTGRES_PORT
  (cd "$BENCH_DATA" && "${user[@]}" initdb -D . -U app -A trust -N >/dev/null)
  (cd "$BENCH_DATA" && exec "${user[@]}" postgres -D . -h 127.0.0.1 -k '' -p "$POSTGRES_PORT" 2>/dev/null) &
  redis-server --bind 127.0.0.1 --port "$REDIS_PORT" --save '' --appendonly yes --appendfsync always --dir "$BENCH_DATA" >/dev/null &
  until pg_isready -q -h 127.0.0.1 -p "$POSTGRES_PORT"; do
    sleep 0.2
    ((++tries < 100)) || fail "PostgreSQL did not start"
  done
  cargo run --quiet --locked --release --manifest-path tests/bench/Cargo.toml --target-dir target/bench -- "$@"
}
