// Signs in at canaille as a person would, in headless Chromium.
//
// Standard input: an Input. Standard output: the text of the page that the browser ends on.

import { execFileSync } from 'node:child_process';
import { json } from 'node:stream/consumers';
import { chromium } from 'playwright-core';

/**
 * @typedef {object} Input
 * @property {string} address
 * @property {string} user
 * @property {string} password
 * @property {'accept' | 'deny'} answer  The button to press on the consent page.
 */

const { address, user, password, answer } = /** @type {Input} */ (await json(process.stdin));
const browser = await chromium.launch({
  executablePath: execFileSync('sh', ['-c', 'command -v chromium || command -v chromium-browser']).toString().trim(),
  args: ['--no-proxy-server', '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost'],
});
// The provider's certificate is from the test's own authority.
const page = await browser.newPage({ ignoreHTTPSErrors: true });
page.setDefaultTimeout(60_000);
try {
  await page.goto(address);
  for (const [name, text] of Object.entries({ login: user, password })) {
    const field = page.locator(`input[name=${name}]:visible`);
    await field.fill(text);
    await field.press('Enter');
  }
  await page.locator(`#${answer}`).click();
  await page.waitForURL((url) => url.protocol === 'http:');
  console.log(JSON.stringify(await page.locator('body').innerText()));
} catch (error) {
  console.error(`${page.url()} says: ${await page.locator('body').innerText()}`);
  throw error;
} finally {
  await browser.close();
}
