/** The style sheet of every page. */
export const STYLE = `
:root { color-scheme: light dark; font: 16px/1.5 system-ui, sans-serif; }
body { max-width: 60rem; margin: 0 auto; padding: 1rem; }
header { display: flex; justify-content: space-between; align-items: center; }
header > a { color: inherit; font-weight: 700; text-decoration: none; }
h1 { font-size: 1.4rem; overflow-wrap: anywhere; }
main form { display: flex; flex-wrap: wrap; gap: 0.5rem; align-items: center; margin: 1rem 0; }
input, button { font: inherit; max-width: 100%; }
table { width: 100%; border-collapse: collapse; }
th, td { padding: 0.35rem 0.5rem; border-bottom: 1px solid #8884; text-align: left; }
.name { white-space: pre-wrap; overflow-wrap: anywhere; }
.size { text-align: right; white-space: nowrap; }
[role="alert"] { color: light-dark(#a40e26, #ff9a9a); overflow-wrap: anywhere; }
`;
