// Servlet sessions: `servlet_clients.cjs cookie|path`. With `path`, a client keeps no cookies and
// follows links that have `;jsessionid=`. Each logs in on its second request, which changes its id.
const { serveSessions } = require("./commands.cjs");

const keepsCookies = process.argv[2] === "cookie";

serveSessions(async (address) => {
  let cookie = "";
  let visits = 0;
  /** @param {string} link @returns {Promise<{key: string, server: string, link: string, login: string}>} */
  async function visit(link) {
    const url = new URL(keepsCookies ? link.split(";")[0] : link, `http://${address}`);
    const response = await fetch(url, { headers: cookie ? { cookie } : {}, redirect: "manual" });
    if (keepsCookies) cookie = response.headers.getSetCookie().pop()?.split(";")[0] ?? cookie;
    const [location, text] = [response.headers.get("location"), await response.text()];
    if (location) return visit(location);
    const page = JSON.parse(text);
    if (page.visits !== ++visits) throw new Error(`visit ${visits} was counted as ${page.visits}`);
    return page;
  }
  let page = await visit((await visit("/visit.jsp")).login);
  return async () => (page = await visit(page.link));
});
