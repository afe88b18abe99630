# MCP's conformance suite, against a client that has no OAuth logic.

# Installs the suite into the user's cache, with the Node that it needs, and puts both on the path.
need_conformance() {
  need node:nodejs npm:npm unshare:util-linux ip:iproute2
  local cache
  cache="$TOOLS/mcp-$(sha256sum <tests/servers/mcp/package.json | cut -c1-16)"
  if [[ ! -e $cache/installed ]]; then
    echo "installing MCP's conformance suite"
    rm -rf "$cache"
    install -D -m 644 tests/servers/mcp/package.json "$cache/package.json"
    (cd "$cache" && npm install --no-audit --no-fund --no-package-lock --loglevel=error && touch installed)
  fi
  CONFORMANCE_PATH="$cache/node_modules/.bin:$PATH"
}

# The suite listens on every interface, so it gets a network that has only loopback.
conformance() {
  PATH=$CONFORMANCE_PATH unshare --map-root-user --net sh -c 'ip link set lo up && exec conformance "$@"' - "$@"
}

step_mcp() {
  PATH="$PATH:/usr/sbin"
  need_conformance
  cargo build --quiet --locked --workspace --all-features --bin mcp_client
  local client="${CARGO_TARGET_DIR:-target}/debug/mcp_client" scenarios scenario log failed=0 passed=0
  scenarios=$(conformance list --client | grep -oE "auth/[a-z0-9-]+" | sort -u)
  [[ $(wc -l <<<"$scenarios") == 33 ]] || fail "the suite no longer has 33 authorization scenarios"
  for scenario in $(grep -F "${1:-}" <<<"$scenarios"); do
    if log=$(conformance client --command "$client" --scenario "$scenario" 2>&1); then
      passed=$((passed + 1))
    else
      failed=$((failed + 1))
      echo "$scenario failed:" && tail -n 80 <<<"$log"
    fi
  done
  echo "$passed scenarios passed, and $failed failed"
  ((failed == 0 && passed > 0))
}
