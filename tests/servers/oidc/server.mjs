// node-oidc-provider on loopback, plus a protected resource and control routes. See README.md.
import { createHash, createPrivateKey, createPublicKey, generateKeyPairSync, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import Provider, { errors } from 'oidc-provider';
// Internals of the provider: the reason package.json pins an exact version.
import MemoryAdapter, { setStorage } from 'oidc-provider/lib/adapters/memory_adapter.js';
import validateDpop, { DPOP_OK_WINDOW } from 'oidc-provider/lib/helpers/validate_dpop.js';
import { login } from './login.mjs';

process.stdin.on('end', () => process.exit(0)).on('error', () => process.exit(0)).resume();
const { PORT = 0, ACCESS_TOKEN_TTL = 3600, DPOP_NONCE, REQUIRE_PAR } = process.env;
const [ttl, fortnight, requireNonce] = [Number(ACCESS_TOKEN_TTL), 14 * 86400, DPOP_NONCE === '1'];
if (!Number.isInteger(ttl) || ttl < 1) throw new Error('ACCESS_TOKEN_TTL must be whole seconds, at least 1');

const server = createServer({ keepAliveTimeout: 0 }).listen(Number(PORT), '127.0.0.1');
await once(server, 'listening');
const issuer = `http://127.0.0.1:${server.address().port}`;

// The same application on another port is a second API, which takes only its own tokens.
const second = createServer({ keepAliveTimeout: 0 }).listen(0, '127.0.0.1');
await once(second, 'listening');
const secondOrigin = `http://127.0.0.1:${second.address().port}`;
const [MAIN, SECOND, MCP] = ['urn:api:main', 'urn:api:second', `${secondOrigin}/mcp`];

// The stock storage is a 1000-entry LRU, which forgets idle grants. A Map forgets nothing.
const storage = new Map();
setStorage(storage);

// A generated key shares a mutex with the job that made it. Node 20 deadlocks if it collects that job while it
// exports the key as a JWK. Keys that are read back from PEM share nothing.
function keyPair(type, options) {
  const privateKeyEncoding = { type: 'pkcs8', format: 'pem' };
  const { privateKey: pem } = generateKeyPairSync(type, { ...options, privateKeyEncoding });
  return { privateKey: createPrivateKey(pem), publicKey: createPublicKey(pem) };
}

const jwk = (key, more) => ({ ...key.export({ format: 'jwk' }), ...more });
const clientKey = keyPair('ec', { namedCurve: 'P-256' });
const keyInfo = { kid: 'client-key', alg: 'ES256' };
const rsaKey = keyPair('rsa', { modulusLength: 2048 });
const rsaInfo = { kid: 'rsa-key', alg: 'RS256' };
const secret = 'a+b:c%d e&f=g/h';
const userGrants = ['authorization_code', 'refresh_token', 'urn:ietf:params:oauth:grant-type:device_code'];
const allGrants = [...userGrants, 'client_credentials'];
// A native client's loopback redirect may have any port.
const native = { application_type: 'native', response_types: ['code'], redirect_uris: ['http://127.0.0.1/callback'] };
const client = (client_id, token_endpoint_auth_method, grant_types, more) => ({
  client_id, token_endpoint_auth_method, grant_types, ...more,
  ...grant_types.includes('authorization_code') ? native : { response_types: [], redirect_uris: [] },
});
const clients = [
  client('public', 'none', userGrants),
  client('basic', 'client_secret_basic', allGrants, { client_secret: secret }),
  client('post', 'client_secret_post', allGrants, { client_secret: secret }),
  client('jwt', 'private_key_jwt', allGrants, { jwks: { keys: [jwk(clientKey.publicKey, keyInfo)] } }),
  client('jwt-rsa', 'private_key_jwt', allGrants, { jwks: { keys: [jwk(rsaKey.publicKey, rsaInfo)] } }),
  client('service', 'client_secret_basic', ['client_credentials'], { client_secret: secret }),
];

const enabled = { enabled: true };
const provider = new Provider(issuer, {
  adapter: (model) => new MemoryAdapter(model),
  clients,
  scopes: ['openid', 'offline_access', 'read', 'write'],
  jwks: { keys: [jwk(keyPair('rsa', { modulusLength: 2048 }).privateKey)] },
  cookies: { keys: [randomBytes(32).toString('hex')] },
  findAccount: (ctx, sub) => ({ accountId: sub, claims: () => ({ sub }) }),
  issueRefreshToken: (ctx, c) => c.grantTypeAllowed('refresh_token'),
  rotateRefreshToken: true,
  ttl: { AccessToken: ttl, ClientCredentials: ttl, IdToken: 3600, DeviceCode: 600, Interaction: 600, Session: fortnight, Grant: fortnight, RefreshToken: fortnight },
  features: {
    devInteractions: { enabled: false },
    clientCredentials: enabled,
    deviceFlow: enabled,
    revocation: enabled,
    registration: enabled,
    pushedAuthorizationRequests: { ...enabled, requirePushedAuthorizationRequests: REQUIRE_PAR === '1' },
    resourceIndicators: {
      defaultResource: (ctx, c, oneOf) => oneOf?.find((it) => it === MAIN),
      useGrantedResource: () => true,
      getResourceServerInfo(ctx, audience) {
        if (![MAIN, SECOND, MCP].includes(audience)) throw new errors.InvalidTarget();
        return { audience, scope: 'read write' };
      },
    },
    introspection: { ...enabled, allowedPolicy: (ctx, c, token) => token.clientId === c.clientId },
    dPoP: { ...enabled, requireNonce: () => requireNonce, nonceSecret: requireNonce ? randomBytes(32) : undefined },
  },
});
const { AccessToken, Client, ClientCredentials, DeviceCode, Grant, RefreshToken, ReplayDetection } = provider;

const stats = { token_requests: {}, token_errors: {}, refresh_replays: 0, grants_revoked: 0, registrations: 0, pushes: 0, api: { 200: 0, 401: 0 } };
const presented = new Set();
const count = (table, key) => { table[key] = (Object.hasOwn(table, key) ? table[key] : 0) + 1; };
provider.on('grant.revoked', () => count(stats, 'grants_revoked'));
provider.on('registration_create.success', () => count(stats, 'registrations'));
provider.on('pushed_authorization_request.success', () => count(stats, 'pushes'));
provider.on('server_error', (ctx, err) => console.error(err));

function record({ oidc: { params }, body }) {
  count(stats.token_requests, params?.grant_type ?? 'none');
  if (body?.error) count(stats.token_errors, body.error);
  // A nonce challenge tells the client to send the same token again, so it is not a use.
  if (params?.grant_type !== 'refresh_token' || !params.refresh_token || body?.error === 'use_dpop_nonce') return;
  if (presented.has(params.refresh_token)) count(stats, 'refresh_replays');
  presented.add(params.refresh_token);
}

async function echo(ctx) {
  const body = await buffer(ctx.req);
  const [, sent = 'Bearer', value] = /^(Bearer|DPoP) +(\S+)$/i.exec(ctx.get('Authorization')) ?? [];
  const scheme = sent.toLowerCase() === 'dpop' ? 'DPoP' : 'Bearer';
  const refuse = (error) => {
    ctx.set('WWW-Authenticate', `${scheme} realm="api"${error ? `, error="${error}"` : ''}`);
    return [401, { error }];
  };
  if (!value) return refuse();
  const token = await AccessToken.find(value) ?? await ClientCredentials.find(value);
  // find() alone allows 15 seconds of clock tolerance; isExpired allows none.
  if (!token || token.isExpired || token.tokenType !== scheme) return refuse('invalid_token');
  const origin = `http://${ctx.host}`;
  const audience = origin !== secondOrigin ? MAIN : ctx.path === '/mcp' ? MCP : SECOND;
  if ((token.aud ?? MAIN) !== audience) return refuse('invalid_token');
  if (token.jkt) {
    const oidc = { provider, urlFor: () => origin + ctx.path };
    const proof = await validateDpop(Object.create(ctx, { oidc: { value: oidc } }), value).catch((err) => err);
    if (proof instanceof Error) return refuse(proof.error);
    const fresh = proof && await ReplayDetection.unique(token.clientId, proof.jti, Date.now() / 1000 + DPOP_OK_WINDOW);
    if (!fresh || proof.thumbprint !== token.jkt) return refuse('invalid_dpop_proof');
  }
  const sha256 = createHash('sha256').update(body).digest('hex');
  return [200, { method: ctx.method, length: body.length, sha256, client_id: token.clientId, scope: token.scope, scheme }];
}

async function newGrant(clientId, scope, resource, accountId = 'user') {
  const grant = new Grant({ accountId, clientId });
  if (scope) grant.addOIDCScope(scope);
  [resource ?? []].flat().forEach((it) => grant.addResourceScope(it, 'read write'));
  return { accountId, grantId: await grant.save(), scope, resource };
}

const control = {
  'GET stats': () => [200, stats],
  'GET client-key': () => [200, {
    ...keyInfo, jwk: jwk(clientKey.privateKey, keyInfo), pem: clientKey.privateKey.export({ type: 'pkcs8', format: 'pem' }),
  }],
  'GET rsa-key': () => [200, { ...rsaInfo, pem: rsaKey.privateKey.export({ type: 'pkcs1', format: 'pem' }) }],
  'POST mint': async ({ client_id = 'public', scope = 'read write', expires_in = ttl, jkt, resource }) => {
    const c = await Client.find(client_id);
    if (!c?.grantTypeAllowed('refresh_token')) return [400, { error: 'no such client with refresh tokens' }];
    if (!/^[1-9]\d*$/.test(expires_in)) return [400, { error: 'expires_in must be whole seconds, at least 1' }];
    const common = { ...await newGrant(client_id, scope, resource), client: c, gty: 'authorization_code' };
    const access = new AccessToken({ ...common, jkt, expiresIn: Number(expires_in) });
    // RFC 9449 section 5: only a public client's refresh token is bound to the DPoP key.
    const refresh = new RefreshToken({ ...common, jkt: c.clientAuthMethod === 'none' ? jkt : undefined });
    const tokens = { access_token: await access.save(), refresh_token: await refresh.save() };
    return [200, { ...tokens, token_type: access.tokenType, expires_in: access.expiration, scope, grant_id: common.grantId }];
  },
  'POST approve-device': async ({ user_code = '', deny }) => {
    const code = await DeviceCode.findByUserCode(String(user_code).replace(/\W/g, '').toUpperCase());
    if (!code || code.accountId || code.error) return [404, { error: 'no such pending user_code' }];
    Object.assign(code, deny === '1' ? { error: 'access_denied' } : await newGrant(code.clientId, code.params.scope, code.params.resource));
    await code.save();
    return [200, { grant_id: code.grantId }];
  },
  'POST kill-access-tokens': () => {
    const keys = [...storage.keys()].filter((key) => /^(AccessToken|ClientCredentials):/.test(key));
    keys.forEach((key) => storage.delete(key));
    return [200, { killed: keys.length }];
  },
  'POST revoke-grant': async ({ grant_id }) => {
    const grant = await Grant.find(grant_id);
    if (!grant) return [404, { error: 'no such grant_id' }];
    await Promise.all([grant.destroy(), ...[AccessToken, RefreshToken].map((model) => model.revokeByGrantId(grant_id))]);
    count(stats, 'grants_revoked');
    return [200, { grant_id }];
  },
};

provider.use(async (ctx, next) => {
  if (ctx.path === '/.well-known/oauth-protected-resource/mcp') {
    ctx.body = { resource: MCP, authorization_servers: [issuer], scopes_supported: ['read', 'write'] };
  } else if (ctx.path === '/api/echo' || ctx.path === '/mcp') {
    [ctx.status, ctx.body] = await echo(ctx);
    count(stats.api, ctx.status);
  } else if (ctx.path.startsWith('/interaction/')) {
    await login(provider, newGrant, ctx);
  } else if (ctx.path.startsWith('/control/')) {
    const route = control[`${ctx.method} ${ctx.path.slice('/control/'.length)}`];
    if (!route) [ctx.status, ctx.body] = [404, { error: 'no such control route' }];
    else if ((await buffer(ctx.req)).length) [ctx.status, ctx.body] = [400, { error: 'parameters go in the query string' }];
    else [ctx.status, ctx.body] = await route(ctx.query);
  } else {
    await next();
    if (ctx.oidc?.route === 'token') record(ctx);
  }
});
[server, second].forEach((it) => it.on('request', provider.callback()));

console.log(JSON.stringify({
  issuer,
  token_endpoint: `${issuer}/token`,
  api: `${issuer}/api/echo`,
  second_origin: secondOrigin,
  control: `${issuer}/control`,
  clients: Object.fromEntries(clients.map((c) => (
    [c.client_id, { client_id: c.client_id, auth_method: c.token_endpoint_auth_method, client_secret: c.client_secret }]))),
}));
